"""A table as people save it gives what the clean one gives, or a message with row and cause."""

import datetime as dt
import gzip
import os
import threading
import tracemalloc

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from floe_env import FloeError, FloeWarning, Trajectory
from floe_env.files import read_tracks
from floe_env.runtime import limits

CLEAN = (
    "time,floe,x\n0,west,1.5\n0,east,1040.25\n0.5,west,2.75\n0.5,east,\n2,west,-3\n2,east,1039\n"
)
HEADER, *ROWS = CLEAN.splitlines()
BODY = "\n".join(ROWS) + "\n"
EXPECTED = Trajectory(
    np.array([0, 0.5, 2]),
    np.array([[[1.5, 1040.25], [2.75, np.nan], [-3, 1039]]]),
    names=("west", "east"),
)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
WIDE_BODY = "0,1040.25,1.5\n0.5,,2.75\n2,1039,-3\n"


def each_row(change):
    return "".join(change(row) + "\n" for row in CLEAN.splitlines())


SAME = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "code page": ("Messung über Eis\n" + CLEAN).encode("cp1252"),
    "cyrillic code page": ("Измерения на льду\n" + CLEAN).encode("cp1251"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "excel's unicode text": GERMAN.replace(";", "\t").replace("\n", "\r\n").encode("utf-16"),
    "bars": CLEAN.replace(",", "|"),
    "savetxt": "# " + CLEAN.replace(",\n", ",nan\n").replace(",", "   "),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "sep line": "sep=;\n" + GERMAN,
    "thousands": GERMAN.replace("1040", "1.040").replace("1039", "1.039"),
    "quoted decimal commas": '"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "spaces": each_row(lambda row: " " + row.replace(",", " , ") + " "),
    "capitals": "TIME,Floe,X\n" + BODY,
    "common names": "t,id,position\n" + BODY,
    "units in names": "Time (s),Floe ID,x [m]\n" + BODY,
    "row of units": f"{HEADER}\ns,,m\n{BODY}",
    "title": "Drift of two floes, 2024\nTime zone:,UTC\n\n" + CLEAN,
    "comments": f"# by hand\n{HEADER}\n{ROWS[0]}\n# fog, lifting\n" + "\n".join(ROWS[1:]),
    "empty rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "repeated header": "\n".join([HEADER, *ROWS[:2], HEADER, *ROWS[2:]]),
    "extra columns": each_row(lambda row: f"7,{row},fine").replace("7", "depth", 1),
    "index column": each_row(lambda row: f"7,{row}").replace("7", "", 1),
    "trailing separator": each_row(lambda row: row + ","),
    "column order": each_row(lambda row: ",".join(row.split(",")[::-1])),
    "row order": "\n".join([HEADER, *ROWS[::-1]]),
    "missing row": CLEAN.replace("0.5,east,\n", ""),
    "short row": CLEAN.replace("east,\n", "east\n"),
    "agreeing duplicate": CLEAN + ROWS[0],
    "real minus": CLEAN.replace("-", "−"),
    "code fence": f"```csv\n{CLEAN}```\n",
    **{f"missing {m}": CLEAN.replace(",\n", f",{m}\n") for m in ("NaN", "NA", "n/a", "-", "#N/A")},
    "wide": "time,east,west\n" + WIDE_BODY,
    "wide with prefixes": "t,x_east,x_west\n" + WIDE_BODY,
    "wide with suffixes": "t,east position (m),west position (m)\n" + WIDE_BODY,
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_gives_what_the_clean_file_gives(read, assert_same, content):
    assert_same(read(content), EXPECTED)


REFUSED = {
    "": "it is empty",
    HEADER: "no rows under the header",
    BODY: "no header with a time column",
    "Zeit,Boje,Ort\n" + BODY: "'Zeit', 'Boje', 'Ort'.*--columns",
    "time,Boje,Ort\n" + BODY: "found no positions",
    "time,id,lat\n0,a,70\n": "lon=NAME,lat=NAME",
    "time,floe,x,X\n0,a,1,2\n": "could each be x",
    CLEAN + "0,west,1.75\n": "row 8: floe 'west' has x = 1.75 here, but 1.5 .* row 2",
    CLEAN + "3,west,about 4\n": "row 8: 'about 4' in column 'x' is not a finite number",
    CLEAN + "3,west,inf\n": "row 8: .* not a finite number",
    CLEAN + "3,west,1e999\n": "row 8: .* not a finite number",
    CLEAN + ",west,4\n": "row 8: the time is missing",
    CLEAN + "3,,4\n": "row 8: the cell in column 'floe' is empty",
    CLEAN + "3s,west,4\n": "row 8: '3s' in column 'time'",
    CLEAN + "3,west,4,5\n": "row 8: there are more cells",
    CLEAN + '3,"west,4\n4,west,5\n': "row 8: a quotation mark",
    "Title\n\n" + CLEAN + "\n\n3,west,?!\n": "row 12:",
    f"{ROWS[0]}\n{CLEAN}": "row 1: this looks like data",
    "time,floe,x,error\n0,a,1,0.1\n1,a,2,-1\n": "row 3: .* is negative",
    "time,floe,x\n0,a,\n": "every position is missing",
    "time\tfloe\tx\n0\ta\t1,234\n": "row 2: '1,234' .* could be 1.234 or 1234",
    "date,floe,x\n01/02/2024,a,1\n03/02/2024,a,2\n": "row 2: .* day or the month first",
    "date,floe,x\n13/02/2024,a,1\n02/14/2024,a,2\n": "row 3: .* same order",
    "date,floe,x\n2024-02-28,a,1\n2024-02-30,a,2\n": "row 3: .* not a number, a date",
    "date,floe,x\n2024-02-01T00:00Z,a,1\n2024-02-01T01:00,a,2\n": "row 3: .* no time zone",
    "time,floe,x\n23:00,a,1\n23:30,a,2\n00:10,a,3\n": "row 4: .* next day",
    "frame,floe,x\n0,a,1\n": "counts steps.*--dt",
    "time,floe,x (m),error (mm)\n0,a,1,2\n": "different units",
    "time,floe,x,format_version\n0,a,1,2\n": "newer floe-env",
    b"\xd0\xcf\x11\xe0\xa1\xb1": "old xls",
    b"PK\x03\x04broken": "not an xlsx workbook",
    b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR": "not a text file",
    gzip.compress(CLEAN.encode(), mtime=0)[:30]: "damaged gzip",
}


@pytest.mark.parametrize(("content", "message"), REFUSED.items(), ids=range(len(REFUSED)))
def test_refuses_with_the_row_and_the_cause(read, content, message):
    with pytest.raises(FloeError, match=message):
        read(content)


def test_lists_what_it_passed_over(read):
    notes = read("Title\n" + SAME["extra columns"] + "7,0,west,1.5,fine\n").attributes["notes"]
    assert notes == [
        "Skipped 1 row above the header in row 2.",
        "Did not use 2 columns: 'depth', 'fine'.",
        "Merged 1 duplicate, which agreed.",
    ]
    assert read(CLEAN).attributes == {}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "Total,,2080\n", "row 8: skipped the footer"),
        (CLEAN.replace("2,west", "2,West"), "row 6: 'west', 'West' are read as one floe"),
        (CLEAN.replace("2,west", "2,ｗｅｓｔ"), "row 6: .* are read as one floe"),
        (CLEAN.replace("time", "time (ms)"), "not converted"),
        (CLEAN.replace("time", "date"), "plain numbers"),
    ],
)
def test_warns_of_a_guess(read, assert_same, content, message):
    with pytest.warns(FloeWarning, match=message):
        assert_same(read(content), EXPECTED)


def test_warns_of_a_mistyped_name(read):
    rows = "".join(f"{t},{'lihgt' if t == 3 else 'light'},{t}\n{t},heavy,50\n" for t in range(6))
    with pytest.warns(FloeWarning, match="row 8: 'lihgt' .* typo for 'light'"):
        read(f"{HEADER}\n{rows}")


@pytest.mark.parametrize(
    ("name", "encoding"), [("Müller", "cp1252"), ("Северная льдина", "cp1251"), ("Łódź", "cp1250")]
)
def test_names_in_a_code_page(read, name, encoding):
    content = CLEAN.replace("west", name).encode(encoding)
    assert read(content, encoding=encoding).names == (name, "east")
    with pytest.warns(FloeWarning, match="--encoding"):
        guessed = read(content)
    np.testing.assert_equal(guessed.position, EXPECTED.position)


def test_a_stray_byte_does_not_spoil_utf_8(read):
    content = CLEAN.replace("west", "Tromsø").replace("east", "Åre").encode()
    with pytest.warns(FloeWarning, match="a mix"):
        assert read(content.replace("ø".encode(), b"\xf8", 1)).names == ("Tromsø", "Åre")


@pytest.mark.parametrize(
    "columns",
    [
        "time=Zeit,floe=Boje,x=Ort",
        {"time": "zeit", "floe": "BOJE", "position": "Ort"},
        {"Zeit": "time", "Boje": "floe", "Ort": "x"},
    ],
)
def test_columns_maps_other_names(read, assert_same, columns):
    assert_same(read("Zeit,Boje,Ort\n" + BODY, columns=columns), EXPECTED)


def test_columns_chooses_and_leaves_out(read, assert_same):
    wide = "time,east,west,temperature\n" + WIDE_BODY.replace("\n", ",-9\n")
    assert read(wide).n_floes == 3
    assert_same(read(wide, columns="x=east,x=west"), EXPECTED)
    assert read("t,id,x,y\n0,a,1,2\n", columns="y=").dimensions == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": "x=Ort"}, "no column is called 'Ort'"),
        ({"columns": "tiem=time2"}, "Did you mean 'time'"),
        ({"columns": "Ort"}, "columns cannot be"),
        ({"duplicates": "median"}, "Did you mean 'mean'"),
        ({"encoding": "utf-99"}, "Unknown encoding"),
        ({"sheet": "Data"}, "not a workbook"),
        ({"dt": -1}, "dt must be"),
    ],
)
def test_bad_options(read, options, message):
    with pytest.raises(FloeError, match=message):
        read(CLEAN, **options)


@pytest.mark.parametrize(("rule", "value"), [("first", 1.5), ("last", 2.5), ("mean", 2.0)])
def test_duplicates_settles_a_conflict(read, rule, value):
    assert read(CLEAN + "0,west,2.5\n", duplicates=rule).position[0, 0, 0] == value


@pytest.mark.parametrize(("decimal", "value"), [(",", 1.234), (".", 1234)])
def test_decimal_settles_a_number(read, decimal, value):
    assert read("time\tfloe\tx\n0\ta\t1,234\n", decimal=decimal).position.item() == value


def test_dt_counts_only_for_steps(read):
    assert read("frame,x\n0,1\n3,2\n", dt=0.5).time.tolist() == [0, 1.5]
    for name in ("time", "timestamp", "timestep"):
        assert read(f"{name},x\n0.25,1\n3,2\n", dt=0.5).time.tolist() == [0.25, 3]


@pytest.mark.parametrize(
    ("first", "second", "options"),
    [
        ("2024-03-01 06:00", "2024-03-13T18:30:00.0", {}),
        ("01/03/2024 06:00", "13/03/2024 18:30", {}),
        ("3/1/2024 6:00 AM", "3/13/2024 6:30 PM", {}),
        ("1/3/24 6:00", "13/3/24 18:30", {"date_order": "dmy"}),
        ("01.03.2024 06:00", "13.03.2024 18:30", {}),
        ("1 March 2024 06:00", "Mar 13 2024 18:30", {}),
        ("202403010600", "202403131830", {}),
    ],
)
def test_dates_become_seconds(read, first, second, options):
    tracks = read(f"datetime,floe,x\n{second},a,2\n{first},a,1\n", **options)
    assert tracks.start_date == "2024-03-01T06:00:00"
    assert tracks.time.tolist() == [0, 12.5 * 86400 + 1800]
    assert tracks.position.ravel().tolist() == [1, 2]


def test_other_forms_of_time(read):
    days = "date,x\n01/02/2024,1\n01/03/2024,2\n"
    assert read(days, date_order="mdy").time[1] == 86400
    assert read(days, date_order="dmy").time[1] == 29 * 86400
    zoned = read("time,x\n2024-03-31T01:30+01:00,1\n2024-03-31T03:30+02:00,2\n")
    assert (zoned.start_date, zoned.time[1]) == ("2024-03-31T00:30:00+00:00", 3600)
    assert read("date,time,x\n2024-03-01,23:59:30,1\n2024-03-02,00:00:15,2\n").time[1] == 45
    assert read("time,x\n0:00:01.5,1\n0:01:00,2\n").time.tolist() == [1.5, 60]
    with pytest.warns(FloeWarning, match="spreadsheet's days"):
        serial = read("date,x\n45352.25,1\n45352.2506944444,2\n")
    assert (serial.start_date, serial.time[1]) == ("2024-03-01T06:00:00", 60)


def test_errors_velocities_and_runs(read):
    tracks = read("run,t,id,x,v,sigma\n10,0,0,3,4,\n2,0,0,1,2,0.5\n")
    assert tracks.names is None
    assert tracks.position.ravel().tolist() == [1, 3]
    assert tracks.velocity.ravel().tolist() == [2, 4]
    np.testing.assert_equal(tracks.position_spread.ravel(), [0.5, np.nan])
    wide = read("t,a,a_error,b,b_error\n0,9,0.1,2,0.2\n")
    assert (wide.names, wide.position_spread.ravel().tolist()) == (("b", "a"), [0.2, 0.1])


@pytest.mark.parametrize(
    "content",
    [
        "time,floe,x,y,u,v,error\n0,b,3,4,7,8,0.5\n0,a,1,2,5,6,0.5\n",
        "time,x_a,y_a,vx_a,vy_a,x_b,y_b,vx_b,vy_b,error\n0,1,2,5,6,3,4,7,8,0.5\n",
    ],
)
def test_two_dimensions(read, content):
    tracks = read(content)
    assert tracks.names == ("a", "b")
    assert tracks.position[0, 0].tolist() == [[1, 2], [3, 4]]
    assert tracks.velocity[0, 0].tolist() == [[5, 6], [7, 8]]
    assert tracks.position_spread[0, 0].tolist() == [[0.5, 0.5], [0.5, 0.5]]


def test_a_late_slip_in_a_long_file_is_found(read):
    rows = "".join(f"{t};a;{t},5\n" for t in range(1000))
    assert read(f"time;floe;x\n{rows}1000;a;−1,5\n").position[0, -2:, 0].tolist() == [999.5, -1.5]
    with pytest.raises(FloeError, match="row 1002: 'lost'"):
        read(f"time;floe;x\n{rows}1000;a;lost\n")


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_workbooks(tmp_path, assert_same):
    path = tmp_path / "book.xlsx"
    table = [["Drift"], [], [None, "Time", "East", "West"], [None, 0, 1040.25, "1,5"]]
    table += [[], [None, 0.5, None, 2.75], [None, 2, 1039, -3]]
    tracks = read_tracks(workbook(path, Notes=[["Cold"]], Data=table))
    np.testing.assert_equal(tracks.position, EXPECTED.position)
    assert "Read the sheet 'Data', not 'Notes'." in tracks.attributes["notes"]

    dated = [["when", "x"], [dt.datetime(2024, 3, 1, 6), 1], [dt.datetime(2024, 3, 1, 7), 2]]
    assert read_tracks(workbook(path, Data=dated), columns="time=when").time[1] == 3600
    with pytest.raises(FloeError, match="'A', 'B' each hold a table"):
        read_tracks(workbook(path, A=table, B=table))
    assert_same(read_tracks(path, sheet="b"), tracks)
    with pytest.raises(FloeError, match=r"row 8: .* a formula with no saved value"):
        read_tracks(workbook(path, Data=[*table, [None, 3, "=C7+1", 0]]))


def test_several_files_are_runs(saved, tmp_path):
    saved("time,a,b\n0,1,2\n1,3,4\n", "trial2.csv")
    saved("time,a,b\n0,5,6\n2,7,8\n", "trial10.csv")
    tracks = read_tracks(tmp_path / "trial*.csv")
    np.testing.assert_equal(tracks.position[:, :, 0], [[1, 3, np.nan], [5, np.nan, 7]])
    assert tracks.names == ("a", "b")
    with pytest.raises(FloeError, match="has 1 floes"):
        read_tracks([tmp_path / "trial2.csv", saved("time,x\n0,1\n")])


def test_paths_that_hold_no_table(tmp_path):
    for source, message in [
        (tmp_path / "absent.csv", "No such file"),
        (tmp_path / "*.csv", "No file matches"),
        (tmp_path, "Is a directory"),
        ([], "list of track files is empty"),
        (np.zeros(3), "Give a path"),
    ]:
        with pytest.raises(FloeError, match=message):
            read_tracks(source)


def test_a_pipe_is_read_once(tmp_path, assert_same):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_text, args=(CLEAN,), daemon=True).start()
    assert_same(read_tracks(pipe), EXPECTED)


def test_size_limits_give_the_size(saved, read, monkeypatch):
    os.truncate(huge := saved(CLEAN), 2 * limits.MAX_TABLE_BYTES)
    with pytest.raises(FloeError, match="would need 1 GiB, past the limit of 512 MiB"):
        read_tracks(huge)
    with pytest.raises(FloeError, match=r"20,000 times and 20,000 floes, would need 8\.94\d GiB"):
        read(HEADER + ",run" + "".join(f"\n{row},{row},1,{row % 2}" for row in range(20_000)))
    monkeypatch.setattr(limits, "MAX_TABLE_BYTES", 1024)
    with pytest.raises(FloeError, match="more than the limit, 1 KiB"):
        read(gzip.compress(CLEAN.encode() * 100))


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    content=st.sampled_from([CLEAN, GERMAN, SAME["wide"], "date,id,x\n2024-03-01 06:00,a,1\n"]),
    edits=st.lists(
        st.tuples(st.integers(0, 90), st.text(',;\t "\n#.-:/0exé', max_size=3)), max_size=4
    ),
)
@pytest.mark.filterwarnings("ignore::floe_env.errors.FloeWarning")
def test_damage_gives_tracks_or_a_message(tmp_path_factory, content, edits):
    for place, text in edits:
        content = content[:place] + text + content[place + 1 :]
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_text(content, encoding="utf-8")
    try:
        tracks = read_tracks(path)
    except FloeError as error:
        assert str(path) in str(error)
    else:
        assert (np.diff(tracks.time) > 0).all()
        assert np.isfinite(tracks.position).any()


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("t,id,x", "{t},{floe},{floe}"),
        ("t,id,x,y,a,b,remark", "{t},{floe},{row}.5,{row}.25,{row},{row},seen {row}"),
        ("t," + ",".join(f"x_f{floe}" for floe in range(9)), "{row}" + ",{row}" * 9),
    ],
    ids=["short", "unused columns", "wide"],
)
def test_the_size_that_is_checked_covers_the_peak(saved, monkeypatch, header, row):
    path = saved(
        "\n".join([header, *(row.format(t=k // 9, floe=k % 9, row=k) for k in range(18_000)), ""])
    )
    read_tracks(path)
    sizes = []
    monkeypatch.setattr(limits, "check_size", lambda what, size, *rest: sizes.append(size))
    tracemalloc.start()
    read_tracks(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < max(sizes) < 3 * peak
