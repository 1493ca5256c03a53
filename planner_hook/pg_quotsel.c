/*
 * pg_quotsel.c
 *	  Loading the library.
 *
 * docs/architecture.md says what each folder does, and which may call which.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "storage/ipc.h"
#include "storage/lwlock.h"
#include "storage/shmem.h"

#include "hooks.h"
#include "upkeep/upkeep.h"

PG_MODULE_MAGIC;

PGDLLEXPORT void _PG_init(void);

PG_FUNCTION_INFO_V1(qs_is_preloaded);

static bool preloaded = false;
static shmem_request_hook_type previous_shmem_request;
static shmem_startup_hook_type previous_shmem_startup;

static void
request_shared_memory(void)
{
	if (previous_shmem_request)
		previous_shmem_request();

	RequestAddinShmemSpace(qs_counters_size() + qs_mailboxes_size() + qs_budgets_size() + qs_tallies_size() +
						   qs_counts_size() + qs_ledger_size() + qs_choices_size());
	RequestNamedLWLockTranche("pg_quotsel", QS_NUM_LOCKS);
}

static void
attach_shared_memory(void)
{
	bool		is_new;

	if (previous_shmem_startup)
		previous_shmem_startup();

	LWLockAcquire(AddinShmemInitLock, LW_EXCLUSIVE);
	qs_counters_attach();
	qs_mailboxes_attach();
	qs_budgets_attach();
	qs_tallies_attach();
	qs_counts_attach();
	qs_shared_attach();
	qs_choices_attach();
	is_new = qs_ledger_attach();
	LWLockRelease(AddinShmemInitLock);
	if (is_new)
		qs_load_ledger();
}

void
_PG_init(void)
{
	qs_define_settings();
	qs_plan_cache_init();
	qs_store_init();
	qs_tables_init();
	qs_planner_init();
	qs_feedback_init();
	qs_utility_init();

	if (process_shared_preload_libraries_in_progress)
	{
		preloaded = true;
		previous_shmem_request = shmem_request_hook;
		shmem_request_hook = request_shared_memory;
		previous_shmem_startup = shmem_startup_hook;
		shmem_startup_hook = attach_shared_memory;
		EnableQueryId();
		qs_calls_init();
		qs_commits_init();
		qs_preload_interpreter();
	}
}

Datum
qs_is_preloaded(PG_FUNCTION_ARGS)
{
	PG_RETURN_BOOL(preloaded);
}
