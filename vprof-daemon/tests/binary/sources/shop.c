// Ordinary C, with each shape that optimisers give a call.
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#ifdef __clang__
#define FUNCTION __attribute__((noinline, used))
#else
#define FUNCTION __attribute__((noipa, used))
#endif
#define INLINE static inline __attribute__((always_inline))

volatile int stock;
void (*volatile hook)(void);

static FUNCTION void pay(void) { stock = 1; }
static FUNCTION void pack(void) { stock = 2; }
static FUNCTION void ship(void) { stock = 3; }
static FUNCTION __attribute__((cold)) void complain(void) { puts("sold out"); }

INLINE void charge(void) {
  pay(); // the call that is inlined twice over
  stock = 4;
}

INLINE void checkout(void) {
  charge();
  stock = 5;
}

FUNCTION void serve(void) {
  checkout();
  if (stock < 0) {
    complain();
    stock = 6;
  }
  usleep(1);
  hook();
  ship();
}

FUNCTION void route(int kind) {
  switch (kind) {
  case 0:
    pay();
    break;
  case 1:
    pack();
    break;
  case 2:
    ship();
    break;
  case 3:
    stock = 7;
    break;
  case 4:
    stock += 8;
    break;
  case 5:
    stock *= 9;
    break;
  }
}

FUNCTION void forward(void) { hook(); }
void relay(void) __attribute__((alias("forward")));

// Only ever called with one value, so gcc clones it.
static __attribute__((noinline)) void restock(int count, int step) {
  while (count--)
    stock += step;
}

FUNCTION void copy(char *to, const char *from, size_t size) {
  memmove(to, from, size);
  restock(stock, 3);
}

static void (*choose_wrap(void))(void) { return pack; }
void wrap(void) __attribute__((ifunc("choose_wrap")));

FUNCTION void gift(void) {
  wrap();
  stock = 10;
}

int main(int argc, char **argv) {
  serve();
  route(argc);
  copy(argv[0], argv[1], argc);
  gift();
  return 0;
}
