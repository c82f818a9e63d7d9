# From the repository's root: docker build -f deploy/Dockerfile -t mgcc:0.1.0 .
FROM python:3.11-slim AS build
COPY . /source
RUN python -m venv /opt/mgcc && /opt/mgcc/bin/pip install --no-cache-dir -c /source/constraints.txt /source

FROM python:3.11-slim
COPY --from=build /opt/mgcc /opt/mgcc
RUN useradd --uid 10001 --user-group --create-home mgcc \
    && install -d -o mgcc -g mgcc /var/lib/mgcc /var/cache/mgcc
ENV PATH=/opt/mgcc/bin:$PATH NUMBA_CACHE_DIR=/var/cache/mgcc PYTHONUNBUFFERED=1
USER 10001:10001
WORKDIR /var/lib/mgcc

# Compile the kernels now. numba reads its cache only from a folder that it can also write to.
RUN mgcc flow three-inverters && mgcc dispatch island33 --budget 200 --workers 0

EXPOSE 50051 9464
ENTRYPOINT ["mgcc"]
CMD ["--help"]
