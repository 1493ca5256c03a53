/*
 * preload.c
 *	  Starting the interpreter once, in the postmaster, for every backend to inherit.
 *
 * PL/Python starts on its first call, so the postmaster gives it a DO block.
 * This assumes that PL/Python reads no catalog for a block, which has neither
 * arguments nor a result, and that it and SPI need nothing of a transaction but
 * its memory context.  A child tries first, so that a wrong assumption costs
 * the preloading and not the server.
 *
 * Python leaves the postmaster's signals as they are: it ignores SIGPIPE and
 * SIGXFSZ, as the postmaster does, and takes SIGINT only if nobody has.  Nothing
 * that is imported here starts a thread, keeps a file open, or uses the database.
 */
#include "postgres.h"

#include <dlfcn.h>
#include <locale.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "executor/spi.h"
#include "miscadmin.h"
#include "storage/ipc.h"
#include "utils/builtins.h"
#include "utils/memutils.h"

#include "python/python.h"

/* How the trial's child ends.  Python itself exits with 1, as does a FATAL error. */
#define TRIAL_PASSED 0
#define TRIAL_RAISED_ERROR 100

static bool may_have_modules = false;	/* from the postmaster */
static uint64 preloaded_stamp = 0;
static bool cannot_start = false;

char *
qs_python_home(void)
{
	return psprintf("%s/pg_quotsel_python", pkglib_path);
}

/* Return a number that any installation changes. */
static uint64
package_stamp(void)
{
	struct stat file;

	if (stat(psprintf("%s/pg_quotsel/native/_built/manifest.txt", qs_python_home()), &file) != 0)
		return 0;
	return qs_mix(qs_mix(file.st_ino, file.st_ctime), file.st_size);
}

/* Do what DO would, without looking up the language.  A block has globals of its own. */
static void
run_block(char *source)
{
	PGFunction	handler = (PGFunction) load_external_function("$libdir/plpython3", "plpython3_inline_handler", true, NULL);
	InlineCodeBlock *block = makeNode(InlineCodeBlock);

	block->source_text = source;
	block->atomic = true;
	DirectFunctionCall1(handler, PointerGetDatum(block));
}

/* A thread that sitecustomize started would be missing from each backend, which might wait for it. */
static char *
importing_block(void)
{
	char	   *home = qs_python_home();
	char	   *hex = palloc0(2 * strlen(home) + 1);

	hex_encode(home, strlen(home), hex);
	return psprintf("import _thread, os, sys\n"
					"if _thread._count(): raise RuntimeError('a thread was started with the interpreter')\n"
					"sys.path.insert(0, os.fsdecode(bytes.fromhex('%s')))\n"
					"try: from pg_quotsel.server import preload; preload.prepare(%s)\n"
					"finally: del sys.path[0]", hex, qs_preload_arguments());
}

/* Start PL/Python outside any transaction, and import the package.  Log an error, and return false. */
static bool
import_package(void)
{
	MemoryContext caller = CurrentMemoryContext;
	char	   *locale = pstrdup(setlocale(LC_CTYPE, NULL));
	char	   *variable = getenv("LC_CTYPE") != NULL ? pstrdup(getenv("LC_CTYPE")) : NULL;
	volatile bool imported = false;

	Assert(TopTransactionContext == NULL);
	TopTransactionContext = AllocSetContextCreate(caller, "pg_quotsel preloading", ALLOCSET_SMALL_SIZES);
	PG_TRY();
	{
		run_block(importing_block());
		imported = true;
	}
	PG_CATCH();
	{
		ErrorData  *error;

		MemoryContextSwitchTo(caller);
		error = CopyErrorData();
		FlushErrorState();
		AtEOXact_SPI(false);
		ereport(LOG,
				(errmsg("pg_quotsel could not preload Python: %s", error->message),
				 errdetail("Each connection will start it when it is needed.")));
	}
	PG_END_TRY();
	MemoryContextDelete(TopTransactionContext);
	TopTransactionContext = NULL;

	/* Python sets the locale from the environment, and may change that too. */
	setlocale(LC_CTYPE, locale);
	if (variable != NULL)
		setenv("LC_CTYPE", variable, 1);
	else
		unsetenv("LC_CTYPE");
	return imported;
}

/*
 * Python ends the process if it cannot start, as with a wrong PYTHONHOME.
 * Return the exit status of a child that tries, or -1 if it has none.
 */
static int
try_in_child(void)
{
	pid_t		child;
	int			status;

	fflush(NULL);
	if ((child = fork()) == 0)
	{
		/* Python's exit() must not remove the postmaster's lock file. */
		on_exit_reset();
		MyProcPid = getpid();	/* or a FATAL error would be a PANIC */
		_exit(import_package() ? TRIAL_PASSED : TRIAL_RAISED_ERROR);
	}
	if (child > 0 && waitpid(child, &status, 0) == child && WIFEXITED(status))
		return WEXITSTATUS(status);
	ereport(LOG,
			(errmsg("pg_quotsel could not preload Python: the process that tried it did not finish"),
			 errdetail("Each connection will start it when it is needed.")));
	return -1;
}

static void
report_failed_start(int level)
{
	ereport(level,
			(errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
			 errmsg("pg_quotsel could not start Python"),
			 errhint("Check PYTHONHOME and PYTHONPATH in the server's environment, and restart it.")));
}

/*
 * Has another library started an interpreter?  From Python 3.12, PL/Python would then
 * abort.  PL/Python's own has the dictionary GD.
 */
static bool
has_foreign_interpreter(void)
{
	int			(*is_started) (void) = (int (*) (void)) dlsym(RTLD_DEFAULT, "Py_IsInitialized");
	void	   *(*module) (const char *) = (void *(*) (const char *)) dlsym(RTLD_DEFAULT, "PyImport_AddModule");
	int			(*has) (void *, const char *) = (int (*) (void *, const char *)) dlsym(RTLD_DEFAULT, "PyObject_HasAttrString");

	return is_started != NULL && is_started() && !has(module("__main__"), "GD");
}

/* Multicorn registers the module plpy itself, at which an interpreter that has started may abort. */
static bool
has_multicorn(void)
{
	if (access(psprintf("%s/multicorn%s", pkglib_path, DLSUFFIX), F_OK) != 0)
		return false;
	ereport(LOG,
			(errmsg("pg_quotsel does not preload Python, because Multicorn is installed"),
			 errdetail("Each connection will start it when it is needed.")));
	return true;
}

/* If anything is amiss, each connection starts its own interpreter, and reports what. */
void
qs_preload_interpreter(void)
{
	uint64		stamp = package_stamp();
	int			trial;

	if (!qs_preload_python || IsBinaryUpgrade || stamp == 0 || has_foreign_interpreter() || has_multicorn())
		return;
	trial = try_in_child();
	if ((cannot_start = trial > 0 && trial != TRIAL_RAISED_ERROR))
		report_failed_start(WARNING);

	/* A single-user backend has no heirs, and no handler for SIGINT yet. */
	if (trial != TRIAL_PASSED || !IsPostmasterEnvironment)
		return;
	may_have_modules = true;
	if (import_package())
	{
		preloaded_stamp = stamp;
		qs_open_direct_calls();
	}
}

/* Are the inherited modules those of the package that is installed? */
bool
qs_has_current_modules(void)
{
	return preloaded_stamp != 0 && package_stamp() == preloaded_stamp;
}

/* A backend calls this before PL/Python. */
void
qs_inherit_interpreter(void)
{
	if (cannot_start)
		report_failed_start(ERROR);
	if (!may_have_modules && has_foreign_interpreter() &&
		strncmp(((const char *(*) (void)) dlsym(RTLD_DEFAULT, "Py_GetVersion")) (), "3.11.", strlen("3.11.")) != 0)
		ereport(ERROR,
				(errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
				 errmsg("another library has started Python in this connection, so PL/Python cannot")));

	/* If the package has been installed again since, our modules must not mix with its new ones. */
	if (!may_have_modules || qs_has_current_modules())
		return;
	run_block("import sys\n"
			  "for name in list(sys.modules):\n"
			  "  if name.partition('.')[0] == 'pg_quotsel': del sys.modules[name]");
	may_have_modules = false;
}
