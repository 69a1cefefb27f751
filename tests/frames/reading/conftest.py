import pytest

import jaxmatch as jm


@pytest.fixture
def read(tmp_path):
    """Reads text as a file."""

    def read_text(content, **options):
        (tmp_path / "t.csv").write_bytes(content.encode())
        return jm.read_table(tmp_path / "t.csv", **options)

    return read_text


@pytest.fixture
def column(read):
    """Reads cells as the column `x` of a file, beside a column of labels."""

    def read_cells(*cells, delimiter=",", **options):
        lines = [
            f'row{i}{delimiter}"{cell}"' if delimiter in cell else f"row{i}{delimiter}{cell}"
            for i, cell in enumerate(cells)
        ]
        return read("\n".join([f"id{delimiter}x", *lines]), **options)["x"]

    return read_cells
