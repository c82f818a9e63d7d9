import pytest

from droopflow.errors import InputError


@pytest.fixture
def write(tmp_path):
    def write(name, content, encoding="utf-8"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return write


@pytest.fixture
def refusal():
    """The message with which a call refuses its input."""

    def refusal(function, *arguments, **options):
        with pytest.raises(InputError) as error:
            function(*arguments, **options)
        return str(error.value)

    return refusal
