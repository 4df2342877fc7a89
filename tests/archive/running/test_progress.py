import re
import time

import xgeb
from xgeb.archive.running import progress


def test_one_share_rises_through_the_scan_and_every_pass(years, monkeypatch):
    seen, advance = [], progress.Progress.advance

    def watch(self, work):
        advance(self, work)
        seen.append((self._state()[0], self._label))

    monkeypatch.setattr(progress.Progress, "advance", watch)
    xgeb.denoise_files("year*.nc", "out.nc", memory="3MiB", workers=1, resume=True)
    shares, labels = zip(*seen, strict=True)
    assert {"scanning the inputs", "x: staging", "x: denoising", "x: writing"} <= set(labels)
    assert 0 < shares[0] < shares[len(shares) // 2] < shares[-2] < shares[-1] == 1


def test_without_a_terminal_there_are_plain_lines(monkeypatch, capsys):
    monkeypatch.setattr(progress, "LOG_SECONDS", 0.01)
    said, deadline = "", time.monotonic() + 30
    with progress.Progress(quiet=False) as shown:
        shown.describe("x\x1b: staging")
        shown.expect(left=80, kept=20)
        shown.advance(5)
        while not re.search(r"25%.*left.*\n", said) and time.monotonic() < deadline:
            time.sleep(0.01)
            said += capsys.readouterr().err
    assert re.search(r"xgeb: 25%, [\d:]+ so far, about [\d:]+ left \(x\\x1b: staging\)\n", said)
