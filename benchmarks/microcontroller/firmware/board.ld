/* Arm's MPS2 with the AN386 image. Its memories exceed a real part's, so that any controller can be measured. */
MEMORY
{
    FLASH (rx) : ORIGIN = 0x00000000, LENGTH = 4M
    RAM (rw) : ORIGIN = 0x20000000, LENGTH = 4M
}

ENTRY(board_start)

SECTIONS
{
    .text : { KEEP(*(.vectors)) *(.text*) *(.rodata*) *(.ARM.extab*) } > FLASH
    .ARM.exidx : { *(.ARM.exidx*) } > FLASH
    .init_array : ALIGN(4) { constructors = .; KEEP(*(SORT(.init_array*))) constructors_end = .; } > FLASH
    .data : ALIGN(8) { data_start = .; *(.data*) . = ALIGN(8); data_end = .; } > RAM AT > FLASH
    .bss : ALIGN(8) { *(.bss*) *(COMMON) . = ALIGN(8); bss_end = .; } > RAM

    data_image = LOADADDR(.data);
    flash_end = data_image + SIZEOF(.data);
    stack_top = ORIGIN(RAM) + LENGTH(RAM);
    stack_limit = stack_top - 1M;
    ASSERT(bss_end <= stack_limit, "The static data leave no room for the stack.")
}
