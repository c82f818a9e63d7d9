# /etc/mgcc/serve.yaml. Each key is a flag of `mgcc serve`, with _ for -.
format: 1
cases: [island33] # built-in names, or case files beside this one
store: /var/lib/mgcc/store.sqlite
log_format: json

# For agents on other machines:
# credentials: /etc/mgcc/server
# listen: 0.0.0.0:50051
