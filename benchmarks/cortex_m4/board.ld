/* The memory of QEMU's mps2-an386. QEMU loads each section in place, so there is no start-up code. */
MEMORY { flash : ORIGIN = 0, LENGTH = 4M  ram : ORIGIN = 0x20000000, LENGTH = 4M }
SECTIONS {
    .text : { KEEP(*(.vectors)) *(.text*) *(.rodata*) *(.ARM.exidx*) } > flash
    .data : { *(.data*) } > ram
    .bss : { *(.bss*) *(COMMON) } > ram
}
stack_top = ORIGIN(ram) + LENGTH(ram);
