/* A TA never unwinds, and OP-TEE traces a 64-bit stack by its frame pointers. */
SECTIONS { /DISCARD/ : { *(.eh_frame .eh_frame_hdr) } }
