"""An ext4 file system in a file, whose power can be cut. It needs Linux and root."""

import fcntl
import os
import stat
import struct
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_IMAGE_BYTES = 4 * 2**30  # The file is sparse.
_EXT4_IOC_SHUTDOWN = 0x8004587D
_EXT4_GOING_FLAGS_NOLOGFLUSH = 2  # Write out neither the data nor the journal.
_LOOP_MAJOR = 7


class DiskError(Exception):
    """The image cannot be used, or what was about to be shut down is not the image."""


class DiskImage:
    def __init__(self, image: Path, device: Path, mount_point: Path) -> None:
        self._image, self._device, self.mount_point = image, device, mount_point

    def mount(self) -> None:
        _run("mount", "-t", "ext4", self._device, self.mount_point)

    def unmount(self) -> None:
        if self.mount_point.is_mount():
            _run("umount", self.mount_point)

    def cut_power(self) -> None:
        """Stop the file system at once, so that all that was not synced is lost."""
        descriptor = os.open(self.mount_point, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
        try:
            # The call stops whichever file system holds the descriptor, even the machine's own.
            self._check_is_own(descriptor)
            flags = struct.pack("I", _EXT4_GOING_FLAGS_NOLOGFLUSH)
            fcntl.ioctl(descriptor, _EXT4_IOC_SHUTDOWN, flags)
        finally:
            os.close(descriptor)

    def restore_power(self) -> None:
        """Mount again, which replays the journal. No process may have a file open."""
        self.unmount()
        self.mount()

    def _check_is_own(self, descriptor: int) -> None:
        """Refuse a descriptor that is not the top of this image's file system."""
        held_by, attached = os.fstat(descriptor).st_dev, self._device.stat()
        refusal = f"refusing to shut down {self.mount_point}"
        if held_by == os.stat("..", dir_fd=descriptor).st_dev:
            raise DiskError(f"{refusal}: it is not a mount point")
        is_loop = stat.S_ISBLK(attached.st_mode) and os.major(attached.st_rdev) == _LOOP_MAJOR
        if not is_loop or held_by != attached.st_rdev:
            raise DiskError(f"{refusal}: it is not on the loop device {self._device}")
        backing = Path(f"/sys/dev/block/{_LOOP_MAJOR}:{os.minor(held_by)}/loop/backing_file")
        if Path(backing.read_text().removesuffix("\n")) != self._image:
            raise DiskError(f"{refusal}: {self._device} does not hold {self._image}")


@contextmanager
def mounted_image(folder: Path) -> Iterator[DiskImage]:
    """Make an image in `folder` and mount it there. Unmount and detach it at the end."""
    image, mount_point = folder.resolve() / "disk.ext4", folder.resolve() / "disk"
    with image.open("xb") as file:
        file.truncate(_IMAGE_BYTES)
    mount_point.mkdir()
    _run("mkfs.ext4", "-q", image)
    device = Path(_run("losetup", "--find", "--show", image))
    disk = DiskImage(image, device, mount_point)
    try:
        disk.mount()
        yield disk
    finally:
        try:
            disk.unmount()
        finally:
            _run("losetup", "--detach", device)


def _run(*words: str | Path) -> str:
    try:
        done = subprocess.run(words, capture_output=True, text=True, check=False)
    except FileNotFoundError:
        raise DiskError(f"{words[0]} is not installed") from None
    if done.returncode:
        raise DiskError(f"{' '.join(map(str, words))} failed: {done.stderr.strip()}")
    return done.stdout.strip()
