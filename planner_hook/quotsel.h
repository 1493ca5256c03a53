/*
 * quotsel.h
 *	  Settings, stored state and the way into Python: what all of the hook uses.
 */
#ifndef QS_QUOTSEL_H
#define QS_QUOTSEL_H

#include "access/genam.h"
#include "datatype/timestamp.h"
#include "fmgr.h"
#include "nodes/bitmapset.h"
#include "nodes/pg_list.h"
#include "utils/relcache.h"

#include "compat.h"
#include "protocol.h"

#define QS_SCHEMA "quotsel"

/* The version of clause_key.c's keys, which is stored with each fact. */
#define QS_KEY_FORMAT 1

/* Past this lag, newer statistics know better than a learnt count that is not repaired. */
#define QS_MAX_LAG 0.2

/* settings.c */
extern bool qs_enabled;
extern bool qs_joins;
extern bool qs_allow_leakproof;
extern bool qs_auto_refresh;
extern int	qs_algorithm;
extern int	qs_max_predicates;
extern int	qs_cache_size;
extern int	qs_fact_lifetime;
extern double qs_max_planning_time;
extern double qs_feedback_rate;
extern char *qs_estimator;

extern void qs_define_settings(void);
extern const char *qs_method_name(void);

/* counters.c */
typedef enum QsEvent
{
	QS_CORRECTED,
	/* Why a relation was left alone */
	QS_SWITCHED_OFF,
	QS_NOT_ENABLED,
	QS_NO_PREDICATES,
	QS_NOTHING_TO_ADD,
	QS_UNSUPPORTED,
	QS_PROVED_EMPTY,
	QS_NOT_PERMITTED,
	QS_SYNOPSIS_UNUSABLE,
	QS_OUT_OF_TIME,
	QS_FAILED,
	/* Only counted */
	QS_JOIN_CORRECTED,
	QS_CACHE_HIT,
	QS_PYTHON_CALL,
	QS_PREDICATE_FAILED,
	QS_FEEDBACK_QUEUED,
	QS_FEEDBACK_DROPPED,
	QS_MICROSECONDS,
} QsEvent;

#define QS_NUM_EVENTS (QS_MICROSECONDS + 1)

extern Size qs_counters_size(void);
extern void qs_counters_attach(void);
extern void qs_count(QsEvent event, uint64 amount);
extern const char *qs_event_description(QsEvent event);

/* guard.c */
typedef void (*QsWork) (void *arg);

typedef struct QsIdentity
{
	Oid			user;
	int			security_context;
	int			guc_level;
} QsIdentity;

extern char *qs_guard(QsWork work, void *arg);
extern QsIdentity qs_become(Oid user, int more_flags);
extern void qs_resume(QsIdentity before);

/* python.c */
extern void qs_python_start(void);
extern bytea *qs_python_load_synopsis(int64 id, bytea *data, bool forget_others);
extern bytea *qs_python_estimate(bytea *request);
extern char *qs_python_steward(const char *action, Oid relid, const char *arguments,
							   const char *observations);

/* store.c */
typedef struct QsStoreScan
{
	Relation	table;
	Oid			index;
	LOCKMODE	mode;
	SysScanDesc scan;
	HeapTuple	row;
} QsStoreScan;

extern void qs_store_init(void);
extern bool qs_extension_exists(void);
extern Oid	qs_store_registry(void);
extern void qs_store_begin(QsStoreScan *scan, const char *name, Oid relid);
extern void qs_store_begin_erasing(QsStoreScan *scan, const char *name, Oid relid);
extern bool qs_store_next(QsStoreScan *scan);
extern Datum qs_store_value(QsStoreScan *scan, const char *column, Oid type);
extern bool qs_store_is_null(QsStoreScan *scan, const char *column);
extern void qs_store_end(QsStoreScan *scan);
extern List *qs_lineage(Oid relid);
extern Oid	qs_first_enabled(List *relids);
extern Oid	qs_table_owner(Oid relid);
extern void qs_invalidate_table(Oid relid);

/* cleanup.c */
typedef enum QsLoss
{
	QS_LOST_TABLE,
	QS_LOST_ROWS,
	QS_LOST_COLUMN,
	QS_LOST_DESCENDANT,			/* or a descendant's rows */
	QS_REPLACED_ROWS,			/* as by REFRESH MATERIALIZED VIEW */
} QsLoss;

extern void qs_erase(Oid relid, QsLoss loss, AttrNumber attnum);

/* freshness.c */
typedef struct QsHistory
{
	int64		changes;		/* rows written, as the statistics system counts */
	int64		changes_at_analyze;
	TimestampTz analyzed_at;
} QsHistory;

extern QsHistory qs_history(Oid relid);
extern double qs_lag(int64 changes_then, int64 changes_later, double rows);
extern double qs_catalog_rows(Oid relid);

/* tables.c */
typedef struct QsColumn
{
	QsColumnMessage about;
	const uint16 *codes;		/* each sampled row's index into values */
	const char *packed;
	Datum	   *values;			/* sorted; NULL until qs_column_values() */
} QsColumn;

typedef struct QsSynopsis
{
	MemoryContext memory;
	int64		id;
	Size		size;
	TransactionId xmin;			/* with tid, identifies the stored row */
	ItemPointerData tid;
	int			ncolumns;		/* 0 if it is damaged */
	QsColumn   *columns;
} QsSynopsis;

typedef struct QsStoredFact
{
	int			nkeys;
	uint64	   *keys;			/* of its clauses, or a join's signature */
	bool		declared;
	double		rows;
	double		table_rows;
	TimestampTz recorded_at;
	double		lag;			/* share of rows written between it and newer statistics */
} QsStoredFact;

typedef struct QsTableKey
{
	Oid			relid;
	uint32		inherited;		/* with its partitions or children? */
} QsTableKey;

/* What is stored about a table.  It stays put until the outermost planner returns. */
typedef struct QsTable
{
	QsTableKey	key;
	bool		valid;
	uint64		checked_in;		/* the last planning round that saw it */
	uint64		generation;		/* differs after every reload */
	uint64		catalog_generation;
	TimestampTz analyzed_at;
	MemoryContext memory;
	bool		enabled;
	Bitmapset  *columns;		/* attnums to correct; NULL for all */
	List	   *facts;			/* QsStoredFact, newest first */
	List	   *join_facts;		/* those in which this table has the lowest OID */

	bool		has_synopsis;
	Bitmapset  *retired;		/* attnums retyped since it was built */
	double		synopsis_rows;
	double		lag;			/* share of rows written between it and a later ANALYZE */
	QsSynopsis *synopsis;		/* NULL until qs_table_synopsis() */
} QsTable;

extern uint64 qs_catalog_generation;	/* counts changes to statistics and functions */

extern void qs_tables_init(void);
extern void qs_tables_begin_round(void);
extern QsTable *qs_table(Oid relid, bool inherited, bool *current);
extern void qs_table_reload(void *entry);
extern QsSynopsis *qs_table_synopsis(QsTable *table);

/* stored_facts.c */
extern void qs_read_facts(QsTable *table, QsHistory history, TimestampTz built_at,
						  int64 changes_at_build);
extern double qs_fact_age(const QsStoredFact *fact);

/* synopsis.c */
extern QsSynopsis *qs_synopsis_load(QsStoreScan *row, QsTableKey key, bool forget_others);
extern QsColumn *qs_table_column(QsTable *table, AttrNumber attnum);
extern Datum *qs_column_values(QsTable *table, QsColumn *column);

/* steward.c */
extern bool qs_enabled_temporary_table;

extern char *qs_steward_try(const char *action, Oid relid, const char *observations);

/* worker.c */
extern void qs_worker_init(void);
extern Size qs_queue_size(void);
extern void qs_queue_attach(void);
extern void qs_queue_observations(const char *observations);
extern void qs_sweep_after_commit(void);

/* utility.c */
extern void qs_utility_init(void);

#endif							/* QS_QUOTSEL_H */
