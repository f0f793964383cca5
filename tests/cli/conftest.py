import pytest
from PIL import Image

from tests.common import picture
from torchdesc._cli.main import main

PICTURES = {
    "a.png": ("camera", 90, 120),
    "a.jpg": ("gravel", 90, 120),
    "deep/er/été 1.PNG": ("astronaut", 70, 64),
    "deep/a.png": ("brick", 90, 120),
    "deep/no extension": ("grass", 50, 130),
}


@pytest.fixture
def photos(tmp_path, monkeypatch):
    """The folder ``photos`` in the working directory, and the names of its images."""
    monkeypatch.chdir(tmp_path)
    for name, (source, height, width) in PICTURES.items():
        path = tmp_path / "photos" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(picture(source)[100 : 100 + height, 150 : 150 + width]).save(path, "PNG")
    (tmp_path / "photos/notes.txt").write_text("not an image")
    return list(PICTURES)


@pytest.fixture
def command(capsys):
    """Runs the command line in this process: its exit status, output and errors."""

    def call(*arguments):
        try:
            status = main(list(map(str, arguments)))
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return call
