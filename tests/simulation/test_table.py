"""Tables as people save them give one result, or an error that names the cause."""

import csv
import gzip
import io
import unicodedata

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rbl
from rbl.simulation import ReplayEnvironment, _decoding

PLAIN = (
    "région,offer,amount,note\n"
    "Zürich,007,12.5,a\n"
    'Genève,1.0,-3.25,"x, y"\n'
    "Zürich,007,1234.5,\n"
    "Zürich,1.0,0,b\n"
)
SEMICOLONS = (
    "région;offer;amount;note\n"
    "Zürich;007;12,5;a\nGenève;1.0;-3,25;x, y\nZürich;007;1234,5;\nZürich;1.0;0;b\n"
)


@pytest.fixture
def read(tmp_path):
    def read(content, reward="amount", factors=("région", "offer"), **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return ReplayEnvironment.from_csv(path, reward=reward, factors=factors, **options)

    return read


@pytest.fixture
def read_column(read):
    def read_column(cells, separator=";", **options):
        rows = "".join(f'arm{i}{separator}"{cell}"\n' for i, cell in enumerate(cells))
        return read(f"f{separator}y\n{rows}", "y", ["f"], **options).means.tolist()

    return read_column


def assert_is_the_plain_table(environment):
    assert environment.levels == (("Zürich", "007"), ("Genève", "1.0"), ("Zürich", "1.0"))
    assert environment.means.tolist() == [623.5, -3.25, 0]
    assert environment.answers.tolist() == [2, 1, 1]


SAME = {
    "plain": PLAIN,
    **{
        name: ("\ufeff" + PLAIN).encode(name)
        for name in ("utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")
    },
    "unmarked utf-16-le": PLAIN.encode("utf-16-le"),
    "unmarked utf-16-be": PLAIN.encode("utf-16-be"),
    "decomposed accents": unicodedata.normalize("NFD", PLAIN),
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "no last line end": PLAIN.rstrip(),
    "semicolons": SEMICOLONS,
    "tabs": SEMICOLONS.replace(";", "\t"),
    "bars": SEMICOLONS.replace(";", "|"),
    "separator line": "sep=;\n" + SEMICOLONS,
    "thousands points": SEMICOLONS.replace("1234,5", "1.234,5"),
    "thousands spaces": SEMICOLONS.replace("1234,5", "1\u00a0234,5"),
    "thousands commas": PLAIN.replace("1234.5", '"1,234.5"'),
    "exponent": PLAIN.replace("12.5", "1.25E+01"),
    "full-width digits": PLAIN.replace("12.5", "\uff11\uff12\uff0e\uff15"),
    "minus sign": PLAIN.replace("-", "\N{MINUS SIGN}"),
    "spaces": PLAIN.replace(",", " , ").replace("\n", " \n"),
    "header case": PLAIN.replace("région,offer,amount", "RÉGION,Offer,AMOUNT"),
    "empty rows": "\n" + PLAIN.replace("\n", "\n\n,,,\n  \n"),
    "title": 'Results, "final\nExported by;amount\n\n' + PLAIN,
    "padded title": "Results,,,\n,,,\n" + PLAIN,
    "trailing separator": PLAIN.replace("\n", ",\n"),
    "line break in a cell": PLAIN.replace("x, y", "x\ny"),
}


@pytest.mark.parametrize("variant", SAME)
def test_variants_give_the_same_environment(read, variant):
    assert_is_the_plain_table(read(SAME[variant]))


def test_a_code_page_is_assumed_aloud_or_named(read):
    with pytest.warns(rbl.DataWarning, match="0xE9 on line 1 .* Windows-1252"):
        assert_is_the_plain_table(read(PLAIN.encode("cp1252")))
    assert_is_the_plain_table(read(PLAIN.encode("cp850"), encoding="cp850"))


@pytest.mark.parametrize(
    "spelling",
    [
        *(f"free{space}add-on" for space in "\u00a0\u202f\u2007\u2009\u3000\t"),
        *(f"fr{mark}ee add-on{mark}" for mark in "\u00ad\u200b\u200e\u2060\ufeff"),
        "free \u00a0add-on",
        "free  add-on",
        "free add\u2011on",
    ],
    ids=ascii,
)
def test_levels_and_sources_that_differ_in_spacing_are_one(read, spelling):
    rows = [f"{name},{name},{y}" for y, name in enumerate(["free add-on", spelling, "none"])]
    environment = read("\n".join(["f,who,y", *rows]), "y", "f", source="who")
    assert environment.names == environment.sources == ("free add-on", "none")
    assert environment.means.tolist() == [0.5, 2]


def test_a_joiner_is_part_of_a_level(read):
    with pytest.warns(rbl.DataWarning, match="look alike"):
        assert len(read("f,y\nab,1\na\u200cb,2\n", "y", "f").names) == 2


@pytest.mark.parametrize(
    ("encoding", "levels"),
    [
        ("gbk", ["免费送货", "九折优惠", "赠品"]),
        ("gbk", ["男", "女"]),
        ("cp949", ["무료 배송", "할인", "사은품"]),
        ("cp949", ["남", "여"]),
        ("cp932", ["送料無料", "クーポン", "おまけ"]),
        ("cp932", ["男", "女"]),
        ("cp950", ["免費送貨", "九折優惠", "贈品"]),
    ],
)
def test_an_east_asian_code_page_is_named(read, encoding, levels):
    rows = "".join(f"{level},{y}\n" for y, level in enumerate(levels))
    content = f"f,y\n{rows}".encode(encoding)
    with pytest.raises(ValueError, match=f"legacy code page.* --encoding {encoding} ") as caught:
        read(content, "y", "f")
    assert "UTF-8" not in str(caught.value)
    assert read(content, "y", "f", encoding=encoding).names == tuple(levels)


@pytest.mark.parametrize("level", ["it\u2019s", "20 °C", "PROMOÇÃO", "Äpfel", "10\u00a0€", "Škoda"])
def test_western_text_is_not_taken_for_east_asian(read, level):
    with pytest.warns(rbl.DataWarning, match="Windows-1252"):
        environment = read(f"f,y\n{level},1\nb,2\n".encode("cp1252"), "y", "f")
    assert environment.names[0] == level.replace("\u00a0", " ")


def test_chance_sequences_do_not_make_a_file_utf8(read):
    rows = "".join(f"{level},{y}\n" for y, level in enumerate(["Ёлка", "Пётр", "скидка"]))
    with pytest.raises(ValueError, match=r"in another encoding.*--encoding"):
        read(f"f,y\n{rows}".encode("cp1251"), "y", "f")


@pytest.mark.parametrize(
    "units",
    [
        ",,CHF,",
        "text,code,(0/1),text",
        "-,-,[$],-",
        ",,1000 CHF,",
        ",USD,,",
        "(canton),,,",
        "Where do you live?,Which offer?,How much?,\n{id},{id},{id},",
    ],
)
def test_a_row_of_units_is_skipped_aloud(read, units):
    with pytest.warns(rbl.DataWarning, match="skipped line [23], .* row of units") as told:
        environment = read(PLAIN.replace("note\n", f"note\n{units}\n"))
    assert_is_the_plain_table(environment)
    assert (len(told), environment.blank_rewards) == (len(units.splitlines()), 0)


@pytest.mark.parametrize("row", ["Zürich,007,none,", "Bern,9,$12,", "Bern,9,(3),"])
def test_a_mistyped_first_answer_is_not_taken_for_units(read, row):
    with pytest.raises(ValueError, match=r"line 2 has .* not a finite number"):
        read(PLAIN.replace("note\n", f"note\n{row}\n"))


def test_a_totals_row_is_left_out_aloud(read):
    with pytest.warns(rbl.DataWarning, match="line 6, which holds the total"):
        assert_is_the_plain_table(read(PLAIN + "Total,,1243.75,\n"))
    assert read(PLAIN + "Total,007,5,\n").levels[-1] == ("Total", "007")


def test_blank_rewards_are_counted_and_make_no_arm(read):
    with pytest.warns(rbl.DataWarning, match="left out 3 of 7 rows"):
        environment = read(PLAIN + "Bern,007,,\nZürich,007, ,\nZürich,007,NA,\n")
    assert_is_the_plain_table(environment)
    assert environment.blank_rewards == 3


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "the file is empty"),
        ("région,offer,amount\n", "header but no rows"),
        (b"PK\x03\x04rest", "spreadsheet .* save it as CSV"),
        (gzip.compress(b"a,b", mtime=0), "gzip"),
        (bytes(range(256)), "binary data"),
        (PLAIN.encode() + b"Gen\xe8ve,1.0,1,\n", "0xE8 on line 6 is not valid UTF-8, though other"),
        (b"a,b\n\x81,1\n", "0x81 on line 2 .* not Windows-1252"),
        (PLAIN.encode("utf-16")[:-1], "not valid utf-16"),
        (PLAIN.replace("12.5", "12,5"), "line 2 does not match .* it has 5.* put quotes"),
        (PLAIN.replace("12.5", "12,5").replace("\n", ",\n"), "line 2 does not match"),
        (PLAIN + "Bern,00", "line 6 does not match the header's 4 columns: it has 2"),
        (PLAIN.replace(",a\n", ',"a\n'), "line 2 opens a quote that is not closed"),
        (PLAIN.replace(",\n", ',"\n'), "line 4 opens a quote that is not closed"),
        (PLAIN.replace(",a\n", f",{'a' * 200_000}\n"), "line 2 is unreadable"),
        (PLAIN.replace("12.5", "$12"), r"line 2 has '\$12' in column 'amount'"),
        (PLAIN.replace("note", "amount"), "columns 3 and 4 are both named 'amount'"),
        (SEMICOLONS.replace("-3,25", "-3.25"), "'-3.25' .* '12,5' on line 2 sets a decimal comma"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_a_bad_file_is_refused_with_its_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize(
    "content", [PLAIN, SEMICOLONS, "Title\nby, me\n" + PLAIN, "T,,,\n" + PLAIN]
)
@pytest.mark.parametrize("factors", [["offer"], ["colour"]])
def test_an_unknown_column_lists_those_that_exist(read, content, factors):
    message = "no column 'gift'; the columns are 'région', 'offer', 'amount', 'note'$"
    with pytest.raises(ValueError, match=message):
        read(content, "gift", factors)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"factors": []}, "must each name a column"),
        ({"factors": ["offer", "OFFER"]}, "named twice"),
        ({"factors": ["amount"]}, "named twice"),
        ({"encoding": "base64"}, "encoding must name a text encoding"),
        ({"encoding": "ascii"}, "line 1 is not valid ascii"),
        ({"decimal": ";"}, "decimal must be one of"),
        ({"decimal": ","}, "the decimal option sets a decimal comma"),
    ],
)
def test_bad_options_are_refused(read, options, message):
    with pytest.raises(ValueError, match=message):
        read(PLAIN, **options)


def test_a_space_matches_an_underscore(read):
    assert read("Match Cap,y\na,1\nb,2\n", "y", "match_cap").factors == ("Match Cap",)


def test_an_exact_name_beats_another_case(read):
    assert read("f,y,Y\na,1,5\nb,2,6\n", "Y", "f").means.tolist() == [5, 6]


@pytest.mark.parametrize(
    ("cell", "point", "comma"), [("1,234", 1234, 1.234), ("1.234", 1.234, 1234)]
)
def test_an_ambiguous_number_needs_the_option_or_other_evidence(read_column, cell, point, comma):
    with pytest.raises(ValueError, match=f"line 3 has '{cell}' .* could be {point} or {comma}"):
        read_column(["7", cell])
    assert read_column(["7", cell], decimal=".") == [7, point]
    assert read_column(["7", cell], decimal=",") == [7, comma]
    assert read_column([cell, "0.500"]) == [point, 0.5]
    assert read_column([cell, "0,500"]) == [comma, 0.5]


def test_between_commas_a_point_is_a_decimal_point(read_column):
    assert read_column(["7", "1.234"], ",") == [7, 1.234]
    with pytest.raises(ValueError, match="could be"):
        read_column(["7", "1,234"], ",")


@pytest.mark.parametrize("cell", ["inf", "1e999", "1_0", "10²", "5%", "(3)", "3-", "1,2,3", "1 2"])
def test_what_is_not_a_finite_number_is_refused(read_column, cell):
    with pytest.raises(ValueError, match=r"line 3 .* not a finite number"):
        read_column(["1", cell])


def test_true_and_false_are_one_and_zero(read_column):
    assert read_column(["TRUE", "false"]) == [1, 0]


def test_too_many_levels_are_refused_before_the_rest_is_parsed(read):
    rows = "".join(f"{i},a,{i % 2}\n" for i in range(200))
    with pytest.raises(ValueError, match=r"more than 200 levels .* 'id' has at least 200"):
        read(f"id,f,y\n{rows}a malformed line\n", "y", ["f", "id"])


def test_a_file_over_the_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(_decoding, "MAX_BYTES", 20)
    with pytest.raises(ValueError, match="larger than the limit"):
        read(PLAIN)


@given(
    labels=st.lists(st.text(',;\t|"\n a7$é', max_size=5), min_size=2, max_size=6),
    separator=st.sampled_from(",;\t|"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_whatever_the_csv_module_writes_is_read_back(read, labels, separator, encoding):
    labels = [f"<{i}{label}>" for i, label in enumerate(labels)]
    rewards = np.arange(len(labels)) / 4
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows(
        [("f", "y"), *zip(labels, rewards, strict=True)]
    )
    environment = read(text.getvalue().encode(encoding), "y", ["f"])
    assert list(environment.names) == labels
    assert environment.means.tolist() == rewards.tolist()


@pytest.mark.filterwarnings("ignore::UserWarning")
@given(position=st.integers(0, len(PLAIN)), junk=st.binary(min_size=1, max_size=4))
def test_a_damaged_file_is_read_or_refused_in_one_line(read, position, junk):
    data = PLAIN.encode()
    try:
        environment = read(data[:position] + junk + data[position:])
    except ValueError as error:
        assert len(str(error).splitlines()) == 1
    else:
        assert environment.answers.sum() == 4
