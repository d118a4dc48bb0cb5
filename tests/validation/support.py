"""Tables of field targets on the simulated scenes."""

import numpy as np

FINE = np.arange(350, 2501.0)
NOW = "2016-02-10T06:15Z"


def targets(folder, *rows):
    """Rows of name, pixel row and column, time, quantity, and a value or a spectrum on FINE."""
    lines = ["name,latitude,longitude,time,quantity,value,file"]
    for number, (name, row, column, time, quantity, value) in enumerate(rows):
        if np.ndim(value):
            np.savetxt(folder / f"{number}.txt", np.column_stack([FINE, value]))
        cells = f",{number}.txt" if np.ndim(value) else f"{value},"
        lines.append(f"{name},{23 - 4.5e-5 * row},{73 + 4.9e-5 * column},{time},{quantity},{cells}")
    (folder / "targets.csv").write_text("\n".join(lines))
    return folder / "targets.csv"
