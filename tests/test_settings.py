from dataclasses import dataclass
from typing import Literal

import pytest

from basisgen.support.errors import InputError
from basisgen.support.settings import check_range, read_settings


@dataclass(frozen=True)
class Example:
    width: int = 6
    learning_rate: float = 0.1
    activation: Literal["tanh", "sin"] = "tanh"
    epochs: int | None = None
    layers: tuple[int, ...] = ()
    shuffle: bool = False

    def __post_init__(self):
        check_range(self, "width", "epochs", "layers", at_least=1, at_most=10_000)
        check_range(self, "learning_rate", above=0)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "latin-1"])
def test_a_file_from_any_editor(tmp_path, encoding):
    text = '# réglages\r\nlearning-rate = 1\r\nepochs = 1e4\r\nactivation = "sin"\r\nlayers = [2, 3]\r\n'
    (tmp_path / "s.toml").write_bytes(text.encode(encoding))
    settings = read_settings(Example, tmp_path / "s.toml")
    assert settings == Example(learning_rate=1.0, epochs=10_000, activation="sin", layers=(2, 3))
    assert type(settings.epochs) is int


def test_defaults():
    assert read_settings(Example, None) == Example()


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"widht": 3}, "'widht'.\nKnown here: width, learning_rate"),
        ({"solver": {"width": 3}}, "under no"),
        ({"width": 2.5}, "whole number"),
        ({"width": True}, "whole number"),
        ({"width": 0}, "at least 1 and at most 10,000"),
        ({"layers": [1, 0]}, "at least 1"),
        ({"learning_rate": float("nan")}, "finite number"),
        ({"learning_rate": 0}, "above 0"),
        ({"activation": "relu"}, "one of 'tanh', 'sin'"),
        ({"shuffle": 1}, "true or false"),
    ],
)
def test_refusals(table, message):
    with pytest.raises(InputError, match=message):
        read_settings(Example, table)


def test_unreadable_files(tmp_path):
    with pytest.raises(InputError, match="No such file"):
        read_settings(Example, tmp_path / "s.toml")
    (tmp_path / "s.toml").write_text("activation = tanh")
    with pytest.raises(InputError, match=r"not valid TOML.*line 1"):
        read_settings(Example, tmp_path / "s.toml")
