// Loads and runs kernels for emulator.py, which sends requests to its standard input.
//
// It loads them with llvmlite's own AArch64 library, by the calls that jit.py makes, so relocations
// and symbols are resolved as on an ARM host. A message is a series of 64-bit words and of blobs.
// A blob is a word that gives its length, and then its bytes.

#include <math.h>
#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

typedef int64_t word;
typedef const char *text;

void LLVMPY_InitializeNativeTarget(void), LLVMPY_InitializeNativeAsmPrinter(void);
void LLVMPY_AddSymbol(text name, void *address);
void *LLVMPY_ContextCreate(void);
void *LLVMPY_ParseAssembly(void *context, text ir, text *error);
void *LLVMPY_GetTargetFromTriple(text triple, text *error);
void *LLVMPY_CreateTargetMachine(void *target, text triple, text cpu, text features, int opt,
                                 text reloc, text code_model, int print, int jit, text abi);
void *LLVMPY_TargetMachineEmitToMemory(void *machine, void *module, int as_object, text *error);
text LLVMPY_GetBufferStart(void *buffer);
size_t LLVMPY_GetBufferSize(void *buffer);
void *LLVMPY_CreateMCJITCompiler(void *module, void *machine, bool own_memory, text *error);
void *LLVMPY_CreateObjectFile(text code, size_t size);
void LLVMPY_MCJITAddObjectFile(void *engine, void *object), LLVMPY_FinalizeObject(void *engine);
word LLVMPY_GetFunctionAddress(void *engine, text name);

static text triple, cpu, features, error;
static word is_forked, threads_started;

static void require(bool is_met, text what) {
  if (is_met) return;
  fprintf(stderr, "%s: %s\n", what, error ? error : "failed");
  exit(1);
}

static void receive(void *bytes, word size) {
  if (fread(bytes, 1, size, stdin) != (size_t)size) exit(0);
}

static word receive_word(void) {
  word value;
  receive(&value, sizeof value);
  return value;
}

static char *receive_blob(word *size) {
  char *bytes = calloc((*size = receive_word()) + 1, 1);
  receive(bytes, *size);
  return bytes;
}

static void send_word(word value) { fwrite(&value, sizeof value, 1, stdout); }

static void send_blob(const void *bytes, word size) {
  send_word(size);
  fwrite(bytes, 1, size, stdout);
}

static void *machine(void) {
  void *target = LLVMPY_GetTargetFromTriple(triple, &error);
  require(target, triple);
  return LLVMPY_CreateTargetMachine(target, triple, cpu, features, 2, "default", "jitdefault", 0, 1,
                                    "");
}

static void *parse(text ir) {
  void *module = LLVMPY_ParseAssembly(LLVMPY_ContextCreate(), ir, &error);
  require(module, "parsing");
  return module;
}

// Takes IR, and answers with an object file.
static void compile(void) {
  word size;
  void *code = LLVMPY_TargetMachineEmitToMemory(machine(), parse(receive_blob(&size)), 1, &error);
  require(code, "compiling");
  send_blob(LLVMPY_GetBufferStart(code), LLVMPY_GetBufferSize(code));
}

// Takes an object file, and answers with the address of its function `start`.
static void load(void) {
  word size;
  text code = receive_blob(&size);
  void *engine = LLVMPY_CreateMCJITCompiler(parse(""), machine(), true, &error);
  require(engine, "starting the JIT");
  LLVMPY_MCJITAddObjectFile(engine, LLVMPY_CreateObjectFile(code, size));
  LLVMPY_FinalizeObject(engine);
  word start = LLVMPY_GetFunctionAddress(engine, "start");
  require(start, "loading");
  send_word(start);
}

// Both calling conventions let a function ignore its last arguments, so one call fits any kernel.
enum { MAX_ARGUMENTS = 64 };
#define FOUR(a) (a)[0], (a)[1], (a)[2], (a)[3]
#define SIXTEEN(a) FOUR(a), FOUR(a + 4), FOUR(a + 8), FOUR(a + 12)
#define ALL(a) SIXTEEN(a), SIXTEEN(a + 16), SIXTEEN(a + 32), SIXTEEN(a + 48)

// Takes an address, the grid and the operands. Answers with the status, the number of threads that
// were started, and the operands as they are afterwards.
static void run(void) {
  word (*start)() = (word(*)())receive_word();
  word arguments[MAX_ARGUMENTS] = {0}, sizes[MAX_ARGUMENTS], page = sysconf(_SC_PAGESIZE);
  receive(arguments, 2 * sizeof(word));
  word count = 2 + receive_word();
  require(count <= MAX_ARGUMENTS, "passing so many operands");
  for (word i = 2; i < count; i++) {
    // An operand ends at a protected page, so a read or write past its end is a crash.
    sizes[i] = receive_word();
    word room = (sizes[i] + page - 1) / page * page;
    char *pages = mmap(0, room + page, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    require(pages != MAP_FAILED && !mprotect(pages + room, page, PROT_NONE), "mapping an operand");
    arguments[i] = (word)(pages + room - sizes[i]);
    receive((void *)arguments[i], sizes[i]);
  }
  threads_started = 0;
  send_word(start(ALL(arguments)));
  send_word(threads_started);
  for (word i = 2; i < count; i++) {
    send_blob((void *)arguments[i], sizes[i]);
    munmap((void *)(arguments[i] / page * page), arguments[i] % page + sizes[i] + page);
  }
}

typedef struct {
  void (*tasks)(word begin, word end, void *context);
  word begin, end;
  void *context;
} Share;

static void *run_share(void *pointer) {
  Share *share = pointer;
  share->tasks(share->begin, share->end, share->context);
  return NULL;
}

// This stands in for torch's pool, with a second thread on the smallest stack that we support.
static int32_t parallel_for(word begin, word end, word grain, void *tasks, void *context) {
  (void)grain;
  word middle = (begin + end) / 2;
  Share first = {tasks, begin, middle, context}, second = {tasks, middle, end, context};
  pthread_t thread;
  pthread_attr_t attributes;
  pthread_attr_init(&attributes);
  pthread_attr_setstacksize(&attributes, 128 * 1024);
  require(!pthread_create(&thread, &attributes, run_share, &second), "starting a thread");
  threads_started++;
  run_share(&first);
  return pthread_join(thread, NULL);
}

typedef struct {
  double sin, cos;
} SinCos;

static SinCos sincos_stret(double x) { return (SinCos){sin(x), cos(x)}; }

// On Linux the JIT finds the C library's functions itself. Code for macOS puts an underscore before
// every name, and may call two functions by names that only Apple's library needs.
static void add_symbols(text parallel_for_name, text is_forked_name) {
  bool is_apple = strstr(triple, "apple");
  struct {
    text name;
    void *address;
  } symbols[] = {{parallel_for_name, parallel_for}, {is_forked_name, &is_forked},
                 {"malloc", malloc}, {"free", free}, {"memcpy", memcpy}, {"memset", memset},
                 {"sin", sin}, {"cos", cos}, {"erf", erf}, {"fmod", fmod},
                 {"bzero", bzero}, {"__sincos_stret", sincos_stret}};
  for (size_t i = 0; i < (is_apple ? sizeof symbols / sizeof *symbols : 2); i++) {
    char name[64];
    snprintf(name, sizeof name, "%s%s", is_apple ? "_" : "", symbols[i].name);
    LLVMPY_AddSymbol(name, symbols[i].address);
  }
}

int main(int count, char **arguments) {
  require(count == 6, "expected a triple, a CPU, its features and the names of two symbols");
  triple = arguments[1], cpu = arguments[2], features = arguments[3];
  LLVMPY_InitializeNativeTarget();
  LLVMPY_InitializeNativeAsmPrinter();
  add_symbols(arguments[4], arguments[5]);
  void (*requests[])(void) = {compile, load, run};
  for (;;) {
    requests[receive_word()]();
    fflush(stdout);
  }
}
