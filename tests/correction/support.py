from avng_dask.storage.location import Location


def before_writing(monkeypatch, part, act):
    """Calls `act` once, just before the first file with `part` in its address is written."""
    write, pending = Location.write, [act]

    def interrupted(self, data, **options):
        if part in self.url and pending:
            pending.pop()()
        write(self, data, **options)

    monkeypatch.setattr(Location, "write", interrupted)
    return pending


def deny():
    raise PermissionError("denied")


def forbid_solving(monkeypatch):
    monkeypatch.setattr("avng_dask.correction.scene.solve", lambda *_: int("the scene must not be solved again"))
