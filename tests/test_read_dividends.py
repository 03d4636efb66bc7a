"""Tables of cash dividends."""

import datetime
import io

import pytest

from jaxsv.io.dividends import read_dividends


def read(text, encoding="utf-8"):
    cash = read_dividends(io.BytesIO(text.encode(encoding)))
    return list(cash.times), list(cash.amounts)


@pytest.mark.parametrize(
    "text",
    [
        "time,amount\n0.25,1.5\n0.75,2\n",
        "0.25,1.5\n0.75,2",
        "0.75 2\n0.25 1.5",
        "\ufeffAmount;Time\r\n1,5;0,25\r\n2;0,75\r\n",
        "Tenor\tDividend\n3M\t$1.50\n9 months\t$2.00\n",
        "Time (months),Cash dividend\n3,1.5\n9,2\n",
        "Dividends of ACME\n\n# a forecast, of 2 dates\ntime,amount\n0.25,1.5\n\n0.75,2\nNo more\n",
        "Ex-date,Years,Dividend yield,Dividend\n2027-03-22,0.25,0.015,1.5\n2027-09-21,0.75,0.02,2",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_the_same_dividends_however_they_are_written(text, encoding):
    assert read(text, encoding) == ([0.25, 0.75], [1.5, 2.0])


def test_headings_alone_are_no_dividends():
    assert read("time,amount\n") == ([], [])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("Dividends\n", "no dividends"),
        ("time,amount\n0.25,1.5\n0.5,\n", "line 3: the amount"),
        ("0.25,n/a\n0.5,1\n", "line 1: the amount"),
        ("time,amount\n0.25,-1\n", "line 2: the amount"),
        ("time,amount\n0.25,1.5%\n", "line 2: the amount"),
        ("time,amount\n#N/A,#N/A\n0.5,1\n", "line 2: the time"),
        ("n/a,1\n0.5,1\n", "name no time and amount"),
        ("time,amount\n-0.25,1\n", "line 2: the time"),
        ("time,amount\n0.25,1\nTotal,1\n", "line 3: the time"),
        ("date,amount\n2027-03-22,1\n", "line 2: .*no date to count from"),
        ("date,amount\n46468,1\n", "no date to count from"),
        ("time,amount\n0.25,1\n3M,1\n", "two dividends have the time 0.25"),
        ("time;amount\n1;1.250\n", "line 2: .*decimal mark"),
        ("time,amount\n0,25,1,5\n", "line 2 has more cells"),
        ("0,25,1,5\n", "more than two columns"),
        ("Payment date,amount\n2027-03-22,1\n", "name no time and amount"),
        ("time,yield\n0.25,0.02\n", "name no time and amount"),
        ("time,gross amount,net amount\n0.25,2,1.5\n", "keep one of the columns"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_cause(text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        "ex_date,amount\n2024-01-05,9\n2024-03-13,9\n2024-05-25,1.5\n2024-08-06,2\n",
        "Date,Dividends\n2024-05-25 00:00:00-04:00,1.5\n2024-08-06 00:00:00-04:00,2\n",
        "Ex/EFF Date,Type,Cash Amount,Record Date,Payment Date\n"
        "08/06/2024,Cash,$2.00,08/07/2024,08/30/2024\n05/25/2024,Cash,$1.50,05/26/2024,06/14/2024",
        "25.05.2024;1,5\n06.08.2024;2\n",
        "25 May 2024,1.5\n0.4,2\n",
        "May 25 2024,1.5\nAug 6 2024,2\n",
    ],
)
def test_ex_dates_count_from_the_quote_date(text):
    cash = read_dividends(io.StringIO(text), today=datetime.date(2024, 3, 13).toordinal())
    assert (list(cash.times), list(cash.amounts)) == ([0.2, 0.4], [1.5, 2.0])
