/* The firmware on a PC, for tests: the link is stdin and stdout, and each latched bitmap goes to stderr in hex. */
#include <stdio.h>
#include <stdlib.h>

#include "shift_registers/risframe.h"

static void send(uint8_t byte) { putchar(byte); }

static void latch(const uint8_t *bitmap, size_t size) {
    for (size_t i = 0; i < size; i++) fprintf(stderr, "%02x", bitmap[i]);
    fputc('\n', stderr);
}

int main(int count, char **arguments) {
    if (count != 4) {
        fputs("usage: host ROWS COLUMNS BITS\n", stderr);
        return 2;
    }
    risframe board = {.name = "host", .send = send, .latch = latch};
    board.rows = (uint16_t)atoi(arguments[1]);
    board.columns = (uint16_t)atoi(arguments[2]);
    board.bits = (uint8_t)atoi(arguments[3]);
    board.memory = malloc(RISFRAME_MEMORY_BYTES(board.rows, board.columns, board.bits));
    risframe_start(&board);
    for (int byte; fflush(stdout), (byte = getchar()) != EOF;) risframe_feed(&board, (uint8_t)byte);
    free(board.memory);
    return 0;
}
