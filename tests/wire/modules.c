// Stands in for the common modules. Each command declares its keys as the real one does, right or wrong.
//
// JSON.MGET reads strings and ignores all but the presence of its path. FT.AGGREGATE opens a cursor over
// three pages, always under the same id, as two servers with one pid would. The rest answer with their name.

#include <stddef.h>

enum { CURSOR = 42, PAGES = 3 };

typedef int Command(void *context, void **argv, int argc);

static void (*SetModuleAttribs)(void *, const char *, int, int);
static int (*CreateCommand)(void *, const char *, Command *, const char *, int, int, int);
static void *(*Call)(void *, const char *, const char *, ...);
static int (*StringToLongLong)(const void *, long long *);
static const char *(*StringPtrLen)(const void *, size_t *);
static int (*ReplyWithArray)(void *, long);
static int (*ReplyWithCallReply)(void *, void *);
static int (*ReplyWithError)(void *, const char *);
static int (*ReplyWithLongLong)(void *, long long);
static int (*ReplyWithString)(void *, void *);

static int pages_read = PAGES;

static int name(void *context, void **argv, int argc) { return ReplyWithString(context, argv[0]); }

static int json_mget(void *context, void **argv, int argc) {
    if (*StringPtrLen(argv[argc - 1], NULL) != '$') return ReplyWithError(context, "ERR no path");
    return ReplyWithCallReply(context, Call(context, "MGET", "v", argv + 1, (size_t)argc - 2));
}

static int next_page(void *context) {
    ReplyWithArray(context, 2);
    ReplyWithArray(context, 1);
    ReplyWithLongLong(context, ++pages_read);
    return ReplyWithLongLong(context, pages_read < PAGES ? CURSOR : 0);
}

static int ft_aggregate(void *context, void **argv, int argc) {
    pages_read = 0;
    return next_page(context);
}

static int ft_cursor(void *context, void **argv, int argc) {
    long long id = 0;
    StringToLongLong(argv[3], &id);
    return id == CURSOR && pages_read < PAGES ? next_page(context) : ReplyWithError(context, "Cursor not found");
}

int RedisModule_OnLoad(void *context, void **argv, int argc) {
    // A context begins with the function that looks up all others.
    int (*look_up)(const char *, void *) = *(void **)context;
#define IMPORT(name) look_up("RedisModule_" #name, &name)
    IMPORT(SetModuleAttribs), IMPORT(CreateCommand), IMPORT(Call), IMPORT(StringToLongLong), IMPORT(StringPtrLen);
    IMPORT(ReplyWithArray), IMPORT(ReplyWithCallReply), IMPORT(ReplyWithError), IMPORT(ReplyWithLongLong);
    IMPORT(ReplyWithString);

    SetModuleAttribs(context, "standin", 1, 1);
    return CreateCommand(context, "json.mget", json_mget, "readonly", 1, 1, 1) ||
           CreateCommand(context, "ts.createrule", name, "write", 1, 1, 1) ||
           CreateCommand(context, "ts.mrange", name, "readonly", 0, 0, -1) ||
           CreateCommand(context, "cms.merge", name, "write", 1, 1, 1) ||
           CreateCommand(context, "cf.compact", name, "readonly", 1, 1, 1) ||
           CreateCommand(context, "bf.scandump", name, "readonly", 1, 1, 1) ||
           CreateCommand(context, "ft.search", name, "readonly", 1, 1, 1) ||
           CreateCommand(context, "ft.sugget", name, "readonly", 1, 1, 1) ||
           CreateCommand(context, "ft.config", name, "readonly", 0, 0, 0) ||
           CreateCommand(context, "ft.aggregate", ft_aggregate, "readonly", 0, 0, 0) ||
           CreateCommand(context, "ft.cursor", ft_cursor, "readonly", 0, 0, 0) ||
           CreateCommand(context, "other.list", name, "readonly", 0, 0, 0);
}
