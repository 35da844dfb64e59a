/* The board's side of risctl's `framed` protocol, version 1. C99, with no heap and no I/O of its own. */
#ifndef RISFRAME_H
#define RISFRAME_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define RISFRAME_BITMAP_BYTES(rows, columns, bits) (((uint32_t)(rows) * (columns) * (bits) + 7) / 8)
/* The frame being received, then the pattern last latched. */
#define RISFRAME_MEMORY_BYTES(rows, columns, bits) (2 * RISFRAME_BITMAP_BYTES(rows, columns, bits) + 5)

typedef struct {
    /* Fill these in before risframe_start. */
    const char *name;
    uint16_t rows, columns;
    uint8_t bits;
    uint8_t *memory; /* RISFRAME_MEMORY_BYTES long. */
    void (*send)(uint8_t byte);
    /* Return only once the outputs show the bitmap: the acknowledgement follows. */
    void (*latch)(const uint8_t *bitmap, size_t size);

    /* Private. */
    size_t size, length;
    uint16_t crc;
    uint8_t escaped, damaged, is_set;
} risframe;

/* Latches all zeros and announces the boot. */
void risframe_start(risframe *board);
/* Call with each byte received. */
void risframe_feed(risframe *board, uint8_t byte);

#ifdef __cplusplus
}
#endif
#endif
