"""The layout of a table: as the caller says, else by its header, else by its numbers.

A quaternion's order is never guessed in silence.
"""

import re

import numpy as np

from ..._utils.files import LineError
from ..file_warnings import note
from .from_header import find_header, named_layout, names_for, refusal_of, warn_of_inverses
from .header_line import names_a_pose, stated_order
from .hints import advice
from .layout import MATRIX, STANDARD, Layout, fits, is_bare_euroc, parse_columns, spelled
from .pose_columns import POSITION, QUATERNION, Roles, Unclear
from .table import Line, Table
from .timestamps import LARGEST_SECONDS, SMALLEST_DATE_NS, is_whole, largest
from .units import with_units


def find_layout(
    table: Table, format: str | None, columns: Roles | None, wants_time: bool
) -> Layout:
    header = find_header(table)
    if columns is None:
        layout = _found(table, header, format, wants_time)
        warn_of_inverses(table, layout.roles)
        return layout
    if max(columns.values()) >= table.width:
        raise LineError(
            table.first_line, f"it has {table.width} columns, too few for {spelled(columns)}"
        )
    return with_units(table, header, names_for(table, header, columns) if header else [], columns)


def _found(table: Table, header: Line | None, format: str | None, wants_time: bool) -> Layout:
    if header is not None:
        try:
            return _agreeing(named_layout(table, header, wants_time), header, format)
        except Unclear as fault:
            # The caller may say what a header leaves open, and a matrix proves its own layout.
            is_open = "which is w" in str(fault) or not names_a_pose(header[1])
            if not (is_open and (format or table.width == 12) and "Euler" not in str(fault)):
                raise refusal_of(table, header, fault) from None
            if format is None:
                _check_that_it_is_kitti(table, header, fault)
    table.check_start()
    roles = _stated(table, format, wants_time) if format else _detected(table, wants_time)
    check_remarks(table, table.preamble, roles)
    layout = with_units(table, header, names_for(table, header, roles) if header else [], roles)
    is_euroc = format != "tum" and roles == parse_columns(STANDARD["euroc"])
    return layout._replace(time_unit=layout.time_unit or "ns") if is_euroc else layout


def _check_that_it_is_kitti(table: Table, header: Line, fault: Unclear) -> None:
    if not fits(table, parse_columns(MATRIX)):
        raise refusal_of(table, header, fault) from None
    note(
        f"line {header[0]}: the names mean nothing here, but the numbers are KITTI's. Pass "
        "format='kitti' to confirm it."
    )


def _agreeing(layout: Layout, header: Line, format: str | None) -> Layout:
    if format is None:
        return layout
    standard = parse_columns(STANDARD[format])
    lead = layout.roles["r11"] if format == "kitti" and "r11" in layout.roles else 0
    roles = {"t" if role == "frame" else role: c - lead for role, c in layout.roles.items()}
    if any(roles.get(role) != column for role, column in standard.items()):
        raise LineError(
            header[0],
            f"the header's order of columns is not that of {format}; leave out format to follow it",
        )
    if format == "kitti":
        return layout
    unit = layout.time_unit or ("ns" if format == "euroc" else None)
    return layout._replace(roles=standard, time_unit=unit)


def check_remarks(table: Table, remarks: list[Line], roles: Roles) -> None:
    """No comment may give the quaternion another order than it is read in."""
    if "qw" not in roles:
        return
    columns = [roles[role] for role in QUATERNION]
    order = tuple(sorted(columns).index(column) for column in columns)
    for number, text in remarks:
        if stated_order(text) not in (None, order):
            way_out = advice(table) if number < table.first_line else "split the file here"
            raise LineError(
                number,
                f"the layout is ambiguous: this line gives the quaternion another order; {way_out}",
            )


def _stated(table: Table, format: str, wants_time: bool) -> Roles:
    width = table.width
    if not {"tum": width == 8, "euroc": width >= 8, "kitti": width in (12, 13, 16, 17)}[format]:
        raise LineError(
            table.first_line,
            f"it has {width} columns, which is not {format}: TUM has 8, KITTI 12 or 13 and EuRoC 8 "
            "or more. Leave out format; or is the row truncated?",
        )
    if format == "kitti":
        return _matrix(table, wants_time)
    looks_like_the_other = is_bare_euroc(table) if format == "tum" else _is_orb_slam(table)
    if looks_like_the_other and not table.preamble:
        raise LineError(table.first_line, f"{format} is not written like this; {advice(table)}")
    return parse_columns(STANDARD[format])


def _is_orb_slam(table: Table) -> bool:
    """It writes TUM's order with nanoseconds, and gives them decimals."""
    return table.width == 8 and bool(re.fullmatch(r"\d{12,}[.,]0+", table.sample[0][0]))


def _detected(table: Table, wants_time: bool) -> Roles:
    width, first = table.width, table.values[:, 0]
    is_date_ns = largest(first) >= SMALLEST_DATE_NS
    if width in (12, 13, 16, 17):
        matrix = _matrix(table, wants_time)
        if fits(table, matrix) or (width in (12, 16) and not is_date_ns):
            return matrix
    has_commas = table.dialect.separator == ","
    are_digits = all(row[0].isdigit() for row in table.sample)
    is_seconds = largest(first) < LARGEST_SECONDS and not (are_digits and has_commas)
    if width == 8 and is_seconds and not table.is_text(0):
        return parse_columns(STANDARD["tum"])
    if width == 17 and (are_digits or is_date_ns):
        return parse_columns(STANDARD["euroc"])
    if is_date_ns and (width > 8 or (width == 8 and has_commas and not _is_orb_slam(table))):
        if not any(stated_order(text) for _, text in table.preamble):
            note(
                "nanoseconds with no header: reading the quaternion as w, x, y, z. "
                "Pass format='euroc' to confirm it."
            )
        return parse_columns(STANDARD["euroc"])
    if width < len(POSITION + QUATERNION):
        raise LineError(
            table.first_line,
            f"it has {width} columns, too few for a position and a quaternion; is the row "
            "truncated? Euler angles must first be converted, as by SO3.from_euler",
        )
    raise LineError(
        table.first_line,
        f"the layout is ambiguous: {width} columns that start with {table.sample[0][0][:40]!r} and "
        f"have no header; {advice(table)}",
    )


def _matrix(table: Table, wants_time: bool) -> Roles:
    """The top three rows, after a frame number or a time if the width is odd."""
    first = table.values[:, 0]
    is_frame = is_whole(first) and largest(first) < 1e7 and not wants_time
    lead = (
        "" if table.width % 2 == 0 else "name" if table.is_text(0) else "frame" if is_frame else "t"
    )
    roles = parse_columns(f"{lead} {MATRIX}")
    if table.width >= 16 and fits(table, roles):
        bottom = table.values[:, -4:]
        if len(
            bad := np.flatnonzero(
                np.isfinite(bottom).all(1) & (abs(bottom - (0, 0, 0, 1)) > 1e-3).any(1)
            )
        ):
            by_columns = parse_columns(f"{lead} r11 r21 r31 _ r12 r22 r32 _ r13 r23 r33 _ x y z")
            raise LineError(
                table.line_of(bad[0]),
                "the matrix does not end in 0 0 0 1. If it is written column by column, pass "
                f"{spelled(by_columns)}; if other numbers follow its top rows, {spelled(roles)}",
            )
    return roles
