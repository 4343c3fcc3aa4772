"""Choosing a table's layout: from the caller's options, else its header, else its numbers.

A quaternion's order is never guessed without a warning.
"""

import re

import numpy as np

from ..._utils.files import LineError
from ..file_warnings import warn
from .from_header import Header, find_header, warn_of_inverses
from .header_line import names_a_pose, order_of, stated_order
from .hints import advice, is_bare_euroc
from .layout import MATRIX, QUATERNION, STANDARD, Layout, Roles, as_option, fits, parse_columns
from .pose_columns import UnclearHeader
from .table import Line, Table
from .timestamps import MAX_SECONDS, MIN_DATE_NS, is_whole, largest
from .units import with_units


def find_layout(table: Table, format: str | None, roles: Roles | None, wants_time: bool) -> Layout:
    """Find a table's layout. ``roles`` are those of the caller's ``columns``, if it gave any."""
    header = find_header(table)
    if roles is not None:
        if max(roles.values()) >= table.width:
            cause = f"it has {table.width} columns, too few for {as_option(roles)}"
            raise LineError(table.first_line, cause)
        return with_units(table, roles, header, header.names_for(roles) if header else [])
    layout = _from_header(table, header, format, wants_time) if header else None
    if layout is None:
        table.check_start()
        roles = _of_format(table, format, wants_time) if format else _detected(table, wants_time)
        check_comments(table, table.preamble, roles)
        layout = with_units(table, roles, header, header.names_for(roles) if header else [])
        if format != "tum" and roles == parse_columns(STANDARD["euroc"]):
            layout = layout._replace(time_unit=layout.time_unit or "ns")
    warn_of_inverses(table, layout.roles)
    return layout


def _from_header(table: Table, header: Header, format: str | None, is_timed: bool) -> Layout | None:
    """Return the header's layout, or None if ``format`` or the numbers may decide in its place."""
    try:
        names, roles = header.interpret(is_timed)
    except UnclearHeader as error:
        # The caller may say what a header leaves open, and a matrix proves its own layout.
        is_open = "which is w" in str(error) or not names_a_pose(header.text)
        is_kitti = table.width == 12 and fits(table, parse_columns(MATRIX))
        if not is_open or "Euler" in str(error) or not (format or is_kitti):
            raise header.refusal(error) from None
        if format is None:
            warn(
                f"line {header.number}: the names are not recognised, but the numbers are KITTI's. "
                "Pass format='kitti' to confirm it."
            )
        return None
    layout = with_units(table, roles, header, names)
    return _with_format(layout, header, format) if format else layout


def _with_format(layout: Layout, header: Header, format: str) -> Layout:
    """Check that a header agrees with the caller's format, and apply that format's time column."""
    standard = parse_columns(STANDARD[format])
    lead = layout.roles["r11"] if format == "kitti" and "r11" in layout.roles else 0
    roles = {"t" if role == "frame" else role: c - lead for role, c in layout.roles.items()}
    if any(roles.get(role) != column for role, column in standard.items()):
        cause = f"the header's order of columns is not that of {format}"
        raise LineError(header.number, f"{cause}; leave out format to follow it")
    if format == "kitti":
        return layout
    unit = layout.time_unit or ("ns" if format == "euroc" else None)
    return layout._replace(roles=standard, time_unit=unit)


def check_comments(table: Table, comments: list[Line], roles: Roles) -> None:
    """Raise an error if a comment gives the quaternion another order than the roles do."""
    if "qw" not in roles:
        return
    order = order_of([roles[role] for role in QUATERNION])
    for number, text in comments:
        if stated_order(text) not in (None, order):
            hint = advice(table) if number < table.first_line else "split the file here"
            cause = "the layout is ambiguous: this line gives the quaternion another order"
            raise LineError(number, f"{cause}; {hint}")


def _of_format(table: Table, format: str, wants_time: bool) -> Roles:
    """Return the roles of the caller's format, after checking that the table can be in it."""
    width = table.width
    if not {"tum": width == 8, "euroc": width >= 8, "kitti": width in (12, 13, 16, 17)}[format]:
        raise LineError(
            table.first_line,
            f"it has {width} columns, which is not {format}: TUM has 8, KITTI 12 or 13 and EuRoC 8 "
            "or more. Leave out format; or is the row truncated?",
        )
    if format == "kitti":
        return _matrix_roles(table, wants_time)
    looks_like_the_other = is_bare_euroc(table) if format == "tum" else _is_orb_slam(table)
    if looks_like_the_other and not table.preamble:
        raise LineError(table.first_line, f"{format} is not written like this; {advice(table)}")
    return parse_columns(STANDARD[format])


def _is_orb_slam(table: Table) -> bool:
    """Recognise ORB-SLAM's files, which have TUM's order and nanoseconds with decimal zeros."""
    return table.width == 8 and bool(re.fullmatch(r"\d{12,}[.,]0+", table.sample[0][0]))


def _detected(table: Table, wants_time: bool) -> Roles:
    """Infer the roles of a table without a header from its width and its first column."""
    width, first = table.width, table.values[:, 0]
    is_date_ns = largest(first) >= MIN_DATE_NS
    if width in (12, 13, 16, 17):
        matrix = _matrix_roles(table, wants_time)
        if fits(table, matrix) or (width in (12, 16) and not is_date_ns):
            return matrix
    has_commas = table.dialect.separator == ","
    are_digits = all(row[0].isdigit() for row in table.sample)
    is_seconds = largest(first) < MAX_SECONDS and not (are_digits and has_commas)
    if width == 8 and is_seconds and not table.is_text(0):
        return parse_columns(STANDARD["tum"])
    if width == 17 and (are_digits or is_date_ns):
        return parse_columns(STANDARD["euroc"])
    if is_date_ns and (width > 8 or (width == 8 and has_commas and not _is_orb_slam(table))):
        if not any(stated_order(text) for _, text in table.preamble):
            warn(
                "nanoseconds with no header: reading the quaternion as w, x, y, z. "
                "Pass format='euroc' to confirm it."
            )
        return parse_columns(STANDARD["euroc"])
    if width < 7:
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


def _matrix_roles(table: Table, wants_time: bool) -> Roles:
    """Return the roles of a row-major matrix, after one leading column if the width is odd."""
    first = table.values[:, 0]
    is_frame = is_whole(first) and largest(first) < 1e7 and not wants_time
    first_role = "name" if table.is_text(0) else "frame" if is_frame else "t"
    lead = first_role if table.width % 2 else ""
    roles = parse_columns(f"{lead} {MATRIX}")
    if table.width >= 16 and fits(table, roles):
        bottom = table.values[:, -4:]
        is_bad = np.isfinite(bottom).all(1) & (abs(bottom - (0, 0, 0, 1)) > 1e-3).any(1)
        if is_bad.any():
            by_column = parse_columns(f"{lead} r11 r21 r31 _ r12 r22 r32 _ r13 r23 r33 _ x y z")
            raise LineError(
                table.line_of(is_bad.argmax()),
                "the matrix does not end in 0 0 0 1. If it is written column by column, pass "
                f"{as_option(by_column)}; if other numbers follow its top rows, {as_option(roles)}",
            )
    return roles
