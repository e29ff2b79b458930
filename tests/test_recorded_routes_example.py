"""How the recorded-routes example reads a user's file, and what it draws."""

import importlib
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from PIL import Image

ROWS = [(f"é{i}", t * t / 2, 1200.5 + i + t, -0.25 * t) for i in range(5) for t in range(3)]
PLAIN = "track,t,x,y\n" + "".join(",".join(map(str, row)) + "\n" for row in ROWS)
GERMAN = PLAIN.replace(",", ";").replace(".", ",")
TRACKMATE = (
    "LABEL,ID,TRACK_ID,QUALITY,POSITION_X,POSITION_Y,POSITION_Z,POSITION_T,FRAME\n"
    "Label,Spot ID,Track ID,Quality,X,Y,Z,T,Frame\n" + "Label,Spot ID,Track ID,Q,X,Y,Z,T,Frame\n"
    ",,,(quality),(micron),(micron),(micron),(sec),\n"
) + "".join(
    f"ID{n},{n},{i[1]},9,{x},{y},0.0,{t},{2 * t:g}\n" for n, (i, t, x, y) in enumerate(ROWS)
)
NUMBERED = "".join(
    f"{n or 'id'},{line}\n" for n, line in enumerate(PLAIN.replace("track", "cell").splitlines())
)
PACIFIC = "id,t,lon,lat\n" + "".join(f"{i},0,179,{i}\n{i},1,-179,{i}\n" for i in range(5))


def with_times(format):
    return "track,t,x,y\n" + "".join(f"{i},{format % (2 * t)},{x},{y}\n" for i, t, x, y in ROWS)


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "examples")
    return importlib.import_module("recorded_routes")


@pytest.fixture
def read(example, tmp_path):
    def read(text, *flags):
        path = tmp_path / "tracks.csv"
        path.write_bytes(text.encode() if isinstance(text, str) else text)
        arguments = example.arguments().parse_args([str(path), *flags])
        return example.as_routes(example.read_table(arguments), arguments.allow_jumps)

    return read


FILES = {
    "plain": [PLAIN],
    "semicolons and decimal commas": [GERMAN],
    "a whole spreadsheet": [
        ("\ufeffHall, level 2;;;\n\n" + GERMAN + ";;;\n").replace("\n", "\r\n")
    ],
    "a title with commas": ["Hall, level 2, March\n" + PLAIN],
    "a title of numbers": ["Camera,2,frames,25\n" + PLAIN],
    "thousands": [GERMAN.replace(";12", ";1.2")],
    "quoted commas": ['"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1]],
    "UTF-16 with tabs": [PLAIN.replace(",", "\t").encode("utf-16")],
    "a code page": [PLAIN.encode("cp1252"), "--encoding", "cp1252"],
    "other names": [PLAIN.replace("track,t,x,y", " Track_ID ,Time,X,Y")],
    "named columns": [PLAIN.replace("track,t,x,y", "a,b,c,d"), "--id", "a", "--time", "b"],
    "an index": ["".join(f"{i or ''},{line}\n" for i, line in enumerate(PLAIN.splitlines()))],
    "joined files": [PLAIN + PLAIN],
    "date-times": [with_times("2024-03-01 8:15:%02d")],
    "a date's format": [
        with_times("%02d/02/2024 12:00").replace("00/02", "31/01"),
        "--time-format",
        "%d/%m/%Y %H:%M",
    ],
    "dates with dots": [with_times("1.3.2024 8:15:%02d.5")],
    "gaps, dropped": [PLAIN + "é0,1,,3\nlone,0,1,1\n", "--drop-incomplete"],
    "a missing id": [PLAIN + "NA,0,1,1\nNA,1,2,2\n", "--drop-incomplete"],
    "a missing date": [with_times("2024-03-1%d") + "é0,NA,1,1\né0,,1,1\n", "--drop-incomplete"],
    "a missing date with a format": [
        with_times("1%d/02/2024") + "é0,NA,1,1\né0,,1,1\n",
        *("--drop-incomplete", "--time-format", "%d/%m/%Y"),
    ],
    "compact dates": [with_times("2024013%d").replace("20240134", "20240203")],
    "names of months": [with_times("1%d Feb 2024")],
    "a column of dates beside the times": [
        with_times("2024-03-01,23:59:5%d")
        .replace("track,t,", "track,date,time,")
        .replace("01,23:59:54", "02,00:00:02")
        .replace(":50,", ":58,")
        .replace(":51,", ":59,")
    ],
    "decomposed accents": [PLAIN.replace("é", "e\u0301", 1)],
    "ids as floats": [PLAIN.replace("é", "").replace("\n1,", "\n1.0,", 1)],
    "units": [PLAIN.replace("y\n", "y\n,s,m,m\n")],
    "TrackMate": [TRACKMATE],
    "TrackMate, joined": [TRACKMATE + TRACKMATE],
    "spaces": [PLAIN.replace(",", " ")],
    "spaces and decimal commas": [GERMAN.replace(";", " ")],
    "aligned columns": [" " + PLAIN.replace(",", "  \t ").replace("\n", " \n ")],
    "a header as a comment": ["# " + PLAIN.replace(",", " ")],
    "another id": [NUMBERED, "--id", "cell"],
}


@pytest.mark.parametrize("name", FILES)
def test_every_form_of_the_file_gives_the_same_routes(read, name):
    routes, origin = read(*FILES[name])
    np.testing.assert_allclose(routes.ts, [0, 0.25, 1])
    np.testing.assert_allclose(routes.paths + origin, np.reshape([r[2:] for r in ROWS], (5, 3, 2)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no header"),
        (PLAIN.split("\n", 1)[1], "no header"),
        (PLAIN.encode("cp1252"), "--encoding"),
        (PLAIN.replace("track", "who"), "column named track.*--id"),
        (PLAIN.replace("1200.5", "far"), "Line 2 .* holds 'far' in column 'x'"),
        (PLAIN.replace("1200.5", ""), "Line 2: track 'é0' has no value in column 'x'"),
        (PLAIN.replace("1200.5", "1200,5"), "Line 2 .* has 5 cells"),
        (PLAIN + "lone,0,1,1\n", "'lone' has a single point.*--drop-incomplete"),
        (PLAIN + "NA,0,1,1\nNA,1,2,2\n", "track 'NA' has no value in column 'track'"),
        (PLAIN.replace("y\n", "y\né0,NA,NA,NA\n"), "Line 2: track 'é0' has no value"),
        (NUMBERED, "'id' only numbers the rows, name another .*'cell'.*--id"),
        (PLAIN + "é0,0.5,1300,0\n", "'é0' has 2 rows at the time 0.5"),
        (with_times("23:59:5%d").replace("23:59:54", "00:00:02"), "midnight"),
        (PACIFIC, "'0' jumps from 179 to -179 in column 'lon'.*--allow-jumps"),
        (with_times("1%d/02/2024"), "--time-format"),
        ("track;t;x;y\na;0;1,234;1\na;1;2,345;1\n", "decimals or thousands"),
        ("".join(PLAIN.splitlines(True)[:7]), "2 tracks"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_a_jump_may_be_allowed(read):
    routes, origin = read(PACIFIC, "--allow-jumps")
    assert (routes.paths + origin)[0, :, 0].tolist() == [179, -179]


def test_a_format_without_a_date_does_not_hide_midnight(read):
    with pytest.raises(ValueError, match="midnight"):
        read(with_times("23h5%d").replace("23h54", "00h02"), "--time-format", "%Hh%M")


def test_the_picture_and_the_animation_are_saved(example, tmp_path, monkeypatch):
    plt.switch_backend("Agg")
    routes, _ = example.as_routes(example.crossing_flows(10))
    animation = example.fsbm.plot.animation
    monkeypatch.setattr(example.fsbm.plot, "animation", lambda sets: animation(sets, frames=3))
    example.draw({"real": routes.paths, "made": routes.paths + 1}, ["x", "y"], tmp_path)
    plt.close("all")
    with Image.open(tmp_path / "paths.gif") as film, Image.open(tmp_path / "paths.png") as picture:
        assert film.n_frames == 3 and picture.width > picture.height
