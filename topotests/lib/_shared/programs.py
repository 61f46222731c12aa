"""BPF programs for End.BPF."""

import ctypes
import os
import struct
from pathlib import Path


def pin_program(path: Path, verdict: int) -> None:
    """Loads `return verdict` as an lwt_seg6local program, by bpf(2)."""
    sys_bpf, prog_load, obj_pin, lwt_seg6local = 321, 5, 6, 19

    def bpf(command: int, layout: str, *fields: int) -> int:
        attributes = struct.pack(layout, *fields)
        result = ctypes.CDLL(None, use_errno=True).syscall(
            sys_bpf, command, attributes, len(attributes)
        )
        assert result >= 0, os.strerror(ctypes.get_errno())
        return int(result)

    code = struct.pack("=BxxxiB7x", 0xB7, verdict, 0x95)
    buffers = [ctypes.create_string_buffer(it) for it in (code, b"Apache-2.0", bytes(path))]
    at_code, at_licence, at_path = map(ctypes.addressof, buffers)
    program = bpf(prog_load, "=IIQQ", lwt_seg6local, 2, at_code, at_licence)
    bpf(obj_pin, "=QI", at_path, program)
    os.close(program)
