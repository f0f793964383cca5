from pathlib import Path

import pytest
from PIL import Image


@pytest.mark.parametrize("descriptor", ["sift", "liop", "lbp"])
def test_a_turned_image_matches_and_is_drawn(descriptor, photos, command):
    Image.open("photos/a.jpg").rotate(30, Image.Resampling.BICUBIC, expand=True).save("turned.png")
    status, output, _ = command("match", "photos/a.jpg", "turned.png", "--descriptor", descriptor, "--plot", "m.png")
    assert status == 0 and int(output.split()[0]) > 60 and Image.open("m.png").width > 1000
    assert int(command("match", "photos/a.png", "turned.png", "--descriptor", descriptor)[1].split()[0]) < 10


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["absent.png"], 1, "absent.png"),
        (["photos/notes.txt"], 1, f"cannot read {Path('photos/notes.txt')}"),
        (["photos/a.jpg", "--plot", "photos/a.png"], 2, "must not be one of the two images"),
        (["photos/a.jpg", "--ratio", "2"], 2, "--ratio must be above 0 and at most 1, got 2"),
    ],
)
def test_errors(arguments, status, message, photos, command):
    result = command("match", "photos/a.png", *arguments)
    assert result[0] == status and message in result[2]
