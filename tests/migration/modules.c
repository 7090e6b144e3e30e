// Stands in for RedisTimeSeries and RediSearch, as far as a move can tell them apart from other modules:
//
//   TS.CREATE key | TS.CREATERULE source destination | TS.INFO key
//   FT.CREATE index prefix | FT._LIST | FT.INFO index
//
// As with the real ones, DUMP leaves a rule out, and an index is not a key. There is room for one index.

#include <stdlib.h>
#include <string.h>

enum { READ = 1, WRITE = 2 };

typedef struct {
    char *source, *destination;
} Series;

typedef int Command(void *context, void **argv, int argc);

static void (*SetModuleAttribs)(void *, const char *, int, int);
static int (*CreateCommand)(void *, const char *, Command *, const char *, int, int, int);
static void *(*CreateDataType)(void *, const char *, int, void *);
static void (*AutoMemory)(void *);
static void *(*OpenKey)(void *, void *, int);
static int (*ModuleTypeSetValue)(void *, void *, void *);
static void *(*ModuleTypeGetValue)(void *);
static const char *(*StringPtrLen)(const void *, size_t *);
static int (*ReplyWithArray)(void *, long);
static int (*ReplyWithCString)(void *, const char *);
static int (*ReplyWithError)(void *, const char *);
static int (*ReplyWithNull)(void *);

static void *series_type;
static char *index_name, *index_prefix;

static char *text(void *string) { return strdup(StringPtrLen(string, NULL)); }

static void *load(void *io, int version) { return calloc(1, sizeof(Series)); }

static void save(void *io, void *series) {}

static Series *open_series(void *context, void *name, int mode) {
    AutoMemory(context);
    return ModuleTypeGetValue(OpenKey(context, name, mode));
}

static int ts_create(void *context, void **argv, int argc) {
    AutoMemory(context);
    ModuleTypeSetValue(OpenKey(context, argv[1], WRITE), series_type, load(NULL, 0));
    return ReplyWithCString(context, "OK");
}

static int ts_createrule(void *context, void **argv, int argc) {
    open_series(context, argv[1], WRITE)->destination = text(argv[2]);
    open_series(context, argv[2], WRITE)->source = text(argv[1]);
    return ReplyWithCString(context, "OK");
}

static int ts_info(void *context, void **argv, int argc) {
    Series *series = open_series(context, argv[1], READ);
    if (!series) return ReplyWithError(context, "ERR TSDB: the key does not exist");
    ReplyWithArray(context, 4);
    ReplyWithCString(context, "sourceKey");
    series->source ? ReplyWithCString(context, series->source) : ReplyWithNull(context);
    ReplyWithCString(context, "rules");
    ReplyWithArray(context, series->destination != NULL);
    if (series->destination) {
        ReplyWithArray(context, 1);
        ReplyWithCString(context, series->destination);
    }
    return 0;
}

static int ft_create(void *context, void **argv, int argc) {
    index_name = text(argv[1]);
    index_prefix = text(argv[2]);
    return ReplyWithCString(context, "OK");
}

static int ft_list(void *context, void **argv, int argc) {
    ReplyWithArray(context, index_name != NULL);
    return index_name ? ReplyWithCString(context, index_name) : 0;
}

static int ft_info(void *context, void **argv, int argc) {
    ReplyWithArray(context, 2);
    ReplyWithCString(context, "index_definition");
    ReplyWithArray(context, 4);
    ReplyWithCString(context, "key_type");
    ReplyWithCString(context, "HASH");
    ReplyWithCString(context, "prefixes");
    ReplyWithArray(context, 1);
    return ReplyWithCString(context, index_prefix);
}

int RedisModule_OnLoad(void *context, void **argv, int argc) {
    // A context begins with the function that looks up all others.
    int (*look_up)(const char *, void *) = *(void **)context;
#define IMPORT(name) look_up("RedisModule_" #name, &name)
    IMPORT(SetModuleAttribs), IMPORT(CreateCommand), IMPORT(CreateDataType), IMPORT(AutoMemory);
    IMPORT(OpenKey), IMPORT(ModuleTypeSetValue), IMPORT(ModuleTypeGetValue), IMPORT(StringPtrLen);
    IMPORT(ReplyWithArray), IMPORT(ReplyWithCString), IMPORT(ReplyWithError), IMPORT(ReplyWithNull);

    SetModuleAttribs(context, "standin", 1, 1);
    struct {
        unsigned long long version;
        void *load, *save, *rewrite, *memory, *digest, *free;
    } methods = {.version = 1, .load = load, .save = save, .free = free};
    series_type = CreateDataType(context, "TSDB-TYPE", 0, &methods);
    return CreateCommand(context, "ts.create", ts_create, "write", 1, 1, 1) ||
           CreateCommand(context, "ts.createrule", ts_createrule, "write", 1, 2, 1) ||
           CreateCommand(context, "ts.info", ts_info, "readonly", 1, 1, 1) ||
           CreateCommand(context, "ft.create", ft_create, "write", 0, 0, 0) ||
           CreateCommand(context, "ft._list", ft_list, "readonly", 0, 0, 0) ||
           CreateCommand(context, "ft.info", ft_info, "readonly", 0, 0, 0);
}
