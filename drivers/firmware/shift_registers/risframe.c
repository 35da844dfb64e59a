#include "risframe.h"

#include <string.h>

enum { END = 0xC0, ESC = 0xDB, ESC_END = 0xDC, ESC_ESC = 0xDD };
enum { HELLO = 0x01, SET = 0x02, GET = 0x03, REPLY = 0x80, BOOT = 0x80, NAK = 0xFF };
enum { VERSION = 1, NAK_LENGTH = 1, NAK_TYPE = 2, HEAD = 3, OVERHEAD = 5 };

static uint16_t crc_step(uint16_t crc, uint8_t byte) {
    crc ^= (uint16_t)((uint16_t)byte << 8);
    for (int bit = 0; bit < 8; bit++) crc = (uint16_t)(crc << 1) ^ (crc & 0x8000 ? 0x1021 : 0);
    return crc;
}

static uint16_t put(const risframe *board, uint16_t crc, const uint8_t *bytes, size_t count) {
    for (; count; count--, bytes++) {
        if (*bytes == END || *bytes == ESC) board->send(ESC);
        board->send(*bytes == END ? ESC_END : *bytes == ESC ? ESC_ESC : *bytes);
        crc = crc_step(crc, *bytes);
    }
    return crc;
}

/* The payload comes in two parts, so that the bitmap need not be copied. The sequence number is the request's. */
static void reply(const risframe *board, uint8_t type, const uint8_t *first, size_t first_size, const void *rest,
                  size_t rest_size) {
    const uint8_t head[HEAD] = {type, board->memory[1], board->memory[2]};
    board->send(END);
    uint16_t crc = put(board, 0xFFFF, head, HEAD);
    crc = put(board, crc, first, first_size);
    crc = put(board, crc, (const uint8_t *)rest, rest_size);
    const uint8_t tail[2] = {(uint8_t)(crc >> 8), (uint8_t)crc};
    put(board, 0, tail, 2);
    board->send(END);
}

static uint8_t *shown(const risframe *board) { return board->memory + board->size + OVERHEAD; }

static void answer(risframe *board) {
    const uint8_t type = board->memory[0];
    if (type == HELLO) {
        const uint8_t info[6] = {VERSION, (uint8_t)(board->rows >> 8), (uint8_t)board->rows,
                                 (uint8_t)(board->columns >> 8), (uint8_t)board->columns, board->bits};
        reply(board, REPLY | HELLO, info, sizeof info, board->name, strlen(board->name));
    } else if (type == GET) {
        reply(board, REPLY | GET, &board->is_set, 1, shown(board), board->size);
    } else if (type == SET && board->length == board->size + OVERHEAD) {
        memcpy(shown(board), board->memory + HEAD, board->size);
        board->latch(shown(board), board->size);
        board->is_set = 1;
        reply(board, REPLY | SET, NULL, 0, NULL, 0);
    } else {
        const uint8_t reason = type == SET ? NAK_LENGTH : NAK_TYPE;
        reply(board, NAK, &reason, 1, NULL, 0);
    }
}

static void begin_frame(risframe *board) {
    board->length = 0;
    board->crc = 0xFFFF;
    board->escaped = board->damaged = 0;
}

void risframe_start(risframe *board) {
    board->size = RISFRAME_BITMAP_BYTES(board->rows, board->columns, board->bits);
    board->is_set = 0;
    memset(board->memory, 0, 2 * board->size + OVERHEAD);
    begin_frame(board);
    board->latch(shown(board), board->size);
    reply(board, BOOT, NULL, 0, NULL, 0);
}

void risframe_feed(risframe *board, uint8_t byte) {
    if (byte == END) {
        /* The CRC of a frame with its own CRC appended is zero. */
        if (board->length >= OVERHEAD && !board->damaged && !board->escaped && board->crc == 0) answer(board);
        begin_frame(board);
        return;
    }
    if (board->escaped) {
        board->damaged |= byte != ESC_END && byte != ESC_ESC;
        byte = byte == ESC_END ? END : ESC;
        board->escaped = 0;
    } else if (byte == ESC) {
        board->escaped = 1;
        return;
    }
    board->crc = crc_step(board->crc, byte);
    /* A frame that is too long is checked but not stored, so that it can be refused. */
    if (board->length < board->size + OVERHEAD) board->memory[board->length] = byte;
    if (board->length <= board->size + OVERHEAD) board->length++;
}
