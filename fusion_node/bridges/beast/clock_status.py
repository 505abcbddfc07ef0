"""What sort of clock a receiver has, as its status frames say.

A Radarcape sends one each second. They have no checksum, so stray bytes can pass for one. A change of
settings therefore needs two frames that agree, and what they said lapses when they stop.
"""

_GPS_MODE = 0x10  # of the settings
# Of the GPS status. Firmware that does not set the first says nothing more, and is a second ahead.
_UTC_IS_RIGHT, _NOT_FROM_GPS, _SYNCHRONISED = 0x80, 0x20, 0x10
_LAPSE_S, _LONGEST_STEP_S = 5.0, 1.0


class ClockStatus:
    def __init__(self, is_stated_gps: bool) -> None:
        """The user may state that the stamps are GPS times, where no status frames are passed on."""
        self._is_stated_gps = is_stated_gps
        self._settings: int | None = None  # those that are believed
        self._gps_status = 0
        self._claim: tuple[int, int] | None = None  # of a frame that no other has borne out yet
        # Its time passes only while bytes come, so that a stalled connection changes nothing.
        self._time_s = self._confirmed_s = self._claimed_s = self._fed_at = 0.0

    def advance(self, now: float) -> None:
        self._time_s += min(abs(now - self._fed_at), _LONGEST_STEP_S)
        self._fed_at = now
        if self._time_s - self._confirmed_s > _LAPSE_S:
            self._settings = None
        if self._time_s - self._claimed_s > _LAPSE_S:
            self._claim = None

    def note(self, status: bytes, is_expected: bool) -> None:
        """`is_expected` lets one frame do, where there is nothing yet for it to contradict."""
        settings, _, gps_status = status[:3]
        if is_expected or settings == self._settings or (settings, gps_status) == self._claim:
            self._settings, self._gps_status, self._claim = settings, gps_status, None
            self._confirmed_s = self._time_s
        else:
            self._claim, self._claimed_s = (settings, gps_status), self._time_s

    @property
    def is_gps(self) -> bool:
        """Whether its stamps are times of day, and not counts."""
        if self._settings is None:
            return self._is_stated_gps
        return bool(self._settings & _GPS_MODE)

    @property
    def is_synchronised(self) -> bool:
        if self._settings is None or not self._gps_status & _UTC_IS_RIGHT:
            return True
        return self._gps_status & (_NOT_FROM_GPS | _SYNCHRONISED) == _SYNCHRONISED

    @property
    def ahead_ns(self) -> int:
        """How far its times of day are ahead of UTC."""
        return 0 if self._settings is None or self._gps_status & _UTC_IS_RIGHT else 10**9
