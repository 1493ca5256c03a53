/*
 * preload.c
 *	  Starting the interpreter once, in the postmaster, for every backend to inherit.
 *
 * PL/Python starts on its first call: it registers the module plpy, and calls
 * Py_Initialize().  We do just that before it, and it then finds both done.  This
 * assumes Python 3.11, since later ones abort if a module is registered twice.
 * Nothing that is imported here starts a thread, keeps a file open, or uses the
 * database.
 */
#include "postgres.h"

#include <dlfcn.h>
#include <locale.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "miscadmin.h"
#include "storage/ipc.h"
#include "utils/builtins.h"
#include "utils/memutils.h"

#include "python/python.h"

static int	(*run_python) (const char *source) = NULL;	/* NULL unless it was started here */
static uint64 preloaded_stamp;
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

/*
 * Python ends the process if it cannot start, as with a wrong PYTHONHOME.  So a
 * child tries first.  Return its exit status, or -1 if the trial showed nothing.
 */
static int
try_starting(void (*start) (int with_signal_handlers))
{
	pid_t		child;
	int			status;

	fflush(NULL);
	if ((child = fork()) == 0)
	{
		/* Python's exit() must not remove the postmaster's lock file. */
		on_exit_reset();
		start(0);
		_exit(0);
	}
	return child > 0 && waitpid(child, &status, 0) == child && WIFEXITED(status) ? WEXITSTATUS(status) : -1;
}

static void
report_failed_start(int level)
{
	ereport(level,
			(errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
			 errmsg("pg_quotsel could not start Python"),
			 errhint("Check PYTHONHOME and PYTHONPATH in the server's environment, and restart it.")));
}

/* Python sets the locale from the environment, and may change that too. */
static void
initialize(void (*start) (int with_signal_handlers))
{
	char	   *locale = pstrdup(setlocale(LC_CTYPE, NULL));
	char	   *variable = getenv("LC_CTYPE") != NULL ? pstrdup(getenv("LC_CTYPE")) : NULL;

	start(0);
	setlocale(LC_CTYPE, locale);
	if (variable != NULL)
		setenv("LC_CTYPE", variable, 1);
	else
		unsetenv("LC_CTYPE");
}

static void
import_package(void)
{
	char	   *home = qs_python_home();
	MemoryContext newest = TopMemoryContext->firstchild;
	char	   *hex = palloc0(2 * strlen(home) + 1);

	/* PL/Python's functions get the globals of __main__, so the code has its own. */
	hex_encode(home, strlen(home), hex);
	if (run_python(psprintf("exec('''import os, sys\n"
							"sys.path.insert(0, os.fsdecode(bytes.fromhex('%s')))\n"
							"try: import pg_quotsel.server.preload\n"
							"finally: del sys.path[0]''', {})", hex)) == 0)
		preloaded_stamp = package_stamp();

	/* Under PL/Python's own name, this table would make every connection seem to have used that. */
	if (TopMemoryContext->firstchild != newest)
		MemoryContextSetIdentifier(TopMemoryContext->firstchild, "inherited plpy exceptions");
}

/* If anything is amiss, each connection starts its own interpreter, and reports what. */
void
qs_preload_interpreter(void)
{
	void	   *library = qs_preload_python && !IsBinaryUpgrade && package_stamp() != 0 ?
		dlopen(psprintf("%s/plpython3%s", pkglib_path, DLSUFFIX), RTLD_NOW | RTLD_GLOBAL) : NULL;
	const char *(*version) (void) = library != NULL ? dlsym(library, "Py_GetVersion") : NULL;
	int			(*is_started) (void);
	int			(*add_module) (const char *name, void *make);
	void		(*start) (int with_signal_handlers);
	int			trial;

	if (version == NULL || strncmp(version(), "3.11.", strlen("3.11.")) != 0)
		return;
	is_started = dlsym(library, "Py_IsInitialized");
	add_module = dlsym(library, "PyImport_AppendInittab");
	start = dlsym(library, "Py_InitializeEx");
	if (is_started() || dlsym(library, "PyInit_plpy") == NULL)
		return;
	trial = try_starting(start);
	if ((cannot_start = trial > 0))
		report_failed_start(WARNING);
	if (trial != 0 || add_module("plpy", dlsym(library, "PyInit_plpy")) != 0)
		return;

	initialize(start);
	run_python = dlsym(library, "PyRun_SimpleString");
	import_package();
}

bool
qs_has_preloaded_interpreter(void)
{
	return preloaded_stamp != 0;
}

/* A backend calls this before PL/Python. */
void
qs_inherit_interpreter(void)
{
	if (cannot_start)
		report_failed_start(ERROR);

	/* If the package has been installed again since, our modules must not mix with its new ones. */
	if (run_python == NULL || (preloaded_stamp != 0 && package_stamp() == preloaded_stamp))
		return;
	run_python("exec('''import sys\n"
			   "for name in list(sys.modules):\n"
			   "  if name.partition('.')[0] == 'pg_quotsel': del sys.modules[name]''', {})");
	run_python = NULL;
}
