"""C that is cross-compiled for a Cortex-M4 and called in the unicorn emulator."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

_FLASH, _RAM, _SIZE, _RETURN = 0x10000, 0x20000000, 0x400000, 0x1000
_CORE = ["-mcpu=cortex-m4", "-mthumb", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard"]
_COMPILE = ["arm-none-eabi-gcc", "-std=c99", "-O2", *_CORE]
# Both sides call the same function. It needs the floats to be rounded after every operation, as ISO C modes do.
DRIVER = """
#include "device.c"
static device_state state;
void start(void) { device_init(&state); }
#ifdef DEVICE_MODE_OFF
void set_mode(int mode) { device_set_mode(&state, mode); }
void start_in(int mode) { device_start_in(&state, mode); }
#endif
#ifdef DEVICE_BLOCK
void update(void) { device_update(&state); }
#endif
/* Each row of x holds the microphones and then the music. */
void run(const device_sample *x, device_sample *y, int count) {
    for (int n = 0; n < count; n++, x += DEVICE_CHANNELS + 1) y[n] = %(call)s;
}
device_sample one(const device_sample *x) { return %(call)s; }
"""
PLAIN, WITH_MUSIC = "device_process(&state, x)", "device_process_music(&state, x, x[DEVICE_CHANNELS])"


class CortexM4:
    """Links `sources` without any C library, and keeps the memory between calls."""

    def __init__(self, folder, *sources, flags=()):
        unicorn = pytest.importorskip("unicorn")
        if not shutil.which(_COMPILE[0]):
            pytest.skip("the optional package gcc-arm-none-eabi is missing")
        self._registers, self._each_instruction = unicorn.arm_const, unicorn.UC_HOOK_CODE
        layout = [f"-Wl,-Ttext={_FLASH:#x},-Tbss={_RAM:#x},-e,0", "-nostdlib", "-ffreestanding"]
        subprocess.run([*_COMPILE, *layout, *flags, *sources, "-lgcc", "-o", "m4.elf"], cwd=folder, check=True)
        subprocess.run(["arm-none-eabi-objcopy", "-O", "binary", "m4.elf", "m4.bin"], cwd=folder, check=True)
        listing = subprocess.check_output(["arm-none-eabi-nm", "m4.elf"], cwd=folder, text=True)
        self._symbols = {name: int(address, 16) for address, _, name in map(str.split, listing.splitlines())}
        self._core = core = unicorn.Uc(unicorn.UC_ARCH_ARM, unicorn.UC_MODE_THUMB | unicorn.UC_MODE_MCLASS)
        core.ctl_set_cpu_model(self._registers.UC_CPU_ARM_CORTEX_M4)
        core.mem_map(0, _SIZE)
        core.mem_map(_RAM, _SIZE)
        core.mem_write(_FLASH, Path(folder, "m4.bin").read_bytes())

    def call(self, name, *arguments):
        """Up to four whole numbers or arrays; what the function writes into the arrays comes back in them."""
        core, free, placed = self._core, _RAM + _SIZE // 4, []
        for index, argument in enumerate(arguments):
            if isinstance(argument, np.ndarray):
                core.mem_write(free, argument.tobytes())
                placed.append((argument, free))
                argument, free = free, free + argument.nbytes
            core.reg_write(self._registers.UC_ARM_REG_R0 + index, argument)
        core.reg_write(self._registers.UC_ARM_REG_SP, _RAM + _SIZE - 8)
        core.reg_write(self._registers.UC_ARM_REG_LR, _RETURN | 1)
        core.emu_start(self._symbols[name] | 1, _RETURN)
        for array, address in placed:
            array[...] = np.frombuffer(core.mem_read(address, array.nbytes), array.dtype).reshape(array.shape)

    def count(self, name, *arguments):
        """As `call`; returns how many instructions ran."""
        return self.counts(name, [arguments])[0]

    def counts(self, name, calls):
        """The same for each of several lists of arguments."""
        ran, counts = [], []
        self._core.ctl_flush_tb()  # code that is already translated would miss the hook
        hook = self._core.hook_add(self._each_instruction, lambda *_: ran.append(None))
        for arguments in calls:
            self.call(name, *arguments)
            counts.append(len(ran))
            ran.clear()
        self._core.hook_del(hook)
        self._core.ctl_flush_tb()
        return counts
