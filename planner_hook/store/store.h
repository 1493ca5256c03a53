/*
 * store.h
 *	  Reading the stored state, and this connection's cache of it.
 */
#ifndef QS_STORE_H
#define QS_STORE_H

#include "access/genam.h"
#include "access/htup.h"
#include "datatype/timestamp.h"
#include "utils/relcache.h"

#include "python/python.h"

/* The version of clauses/key.c's keys, which is stored with each fact. */
#define QS_KEY_FORMAT 2

/* Its keys are the same, but for those of NULLIF, which no clause has any more. */
#define QS_OLDEST_KEY_FORMAT 1

/* A synopsis is rebuilt once this share of its table's rows has been written. */
#define QS_REBUILD_SHARE 0.01

/* But not for fewer rows than this, which take less WAL than the rebuild's commit. */
#define QS_REBUILD_ROWS 5

/* Past this lag, newer statistics know better than a learnt count that is not repaired. */
#define QS_MAX_LAG 0.2

/* rows.c */

/* The worker's rebuilds take no WAL here.  A row in it is newer than that in _synopses. */
#define QS_UNLOGGED_SYNOPSES "_unlogged_synopses"

typedef struct QsTableKey
{
	Oid			relid;
	uint32		inherited;		/* with its partitions or children? */
} QsTableKey;

typedef struct QsStoreScan
{
	Relation	table;
	Oid			index;			/* invalid if the scan uses none */
	LOCKMODE	mode;
	SysScanDesc scan;
	HeapTuple	row;
} QsStoreScan;

#define qs_store_has(name) OidIsValid(qs_store_table(name))

extern void qs_store_init(void);
extern bool qs_extension_exists(void);
extern Oid	qs_store_registry(void);
extern Oid	qs_store_table(const char *name);
extern void qs_store_wait_for(const char *name);
extern void qs_store_begin(QsStoreScan *scan, const char *name, Oid relid);
extern void qs_store_begin_unordered(QsStoreScan *scan, const char *name, Oid relid);
extern void qs_store_begin_erasing(QsStoreScan *scan, const char *name, Oid relid);
extern bool qs_store_next(QsStoreScan *scan);
extern Datum qs_store_value(QsStoreScan *scan, const char *column, Oid type);
extern int64 qs_store_number(QsStoreScan *scan, const char *column);
extern bool qs_store_is_null(QsStoreScan *scan, const char *column);
extern bool qs_store_update(QsStoreScan *scan, const char *column, Datum value);
extern void qs_store_end(QsStoreScan *scan);
extern bool qs_find_synopsis(QsStoreScan *scan, QsTableKey key);
extern bool qs_find_logged_synopsis(QsStoreScan *scan, QsTableKey key);
extern List *qs_lineage(Oid relid);
extern Oid	qs_first_enabled(List *relids);
extern void qs_invalidate_table(Oid relid);

/* mailbox.c */
#define QS_MAILBOX_SIZE (128 * 1024)

extern Size qs_mailboxes_size(void);
extern void qs_mailboxes_attach(void);
extern void qs_queue_observations(const char *observations);
extern bool qs_worker_refreshes(void);
extern void qs_request_sweep(void);
extern void qs_request_reviews(void);
extern Oid	qs_attend_mailbox(int number);
extern char *qs_collect_mail(bool *sweep, bool *review, bool leave_if_empty);
extern bool qs_attends_mailbox(void);
extern void qs_leave_mailbox(void);
extern void qs_hand_mailbox_on(void);

/* budgets.c */
extern Size qs_budgets_size(void);
extern void qs_budgets_attach(void);
extern double qs_spend_background_time(double seconds);
extern bool qs_spend_wal(double bytes);

/* counts.c */
#define QS_MAX_COUNTS 32768
#define QS_COUNTED_VALUES 4		/* for which one relation's counts are kept */

/* The ledger's file stores this as it is. */
typedef struct QsCount
{
	uint64		key;
	TimestampTz seen_at;
	uint32		values;			/* the hash of its call's */
	int32		watch;			/* the number of the first that saw it */
	float4		estimated;		/* as of then, and for a table without any count */
	float4		least;			/* the bounds of its rows */
	float4		most;
	int32		unused;
} QsCount;

extern Size qs_counts_size(void);
extern void qs_counts_attach(void);
extern QsCount *qs_all_counts(void);
extern int	qs_find_counts(uint64 key, QsCount found[QS_COUNTED_VALUES]);
extern void qs_store_count(QsCount count);

/* tally.c */
typedef struct QsTally
{
	int64		epoch;			/* tallies compare only within one; 0 if there is none */
	int64		written;
	int64		last_removal;	/* written, after the last update or delete */
	bool		two_phase;		/* were some counted when prepared, before they could be seen? */
	TimestampTz uncounted_at;	/* of the last commit that wrote to it with track_counts off */
} QsTally;

extern Size qs_tallies_size(void);
extern void qs_tallies_attach(void);
extern QsTally qs_tally(Oid relid);
extern bool qs_start_tally(Oid relid, double step);
extern bool qs_add_to_tally(Oid relid, int64 rows, bool removal, bool two_phase);
extern bool qs_note_uncounted_writes(void);
extern bool qs_take_rebuild_turn(Oid relid);

/* freshness.c */
typedef struct QsHistory
{
	int64		changes;		/* rows written, as the statistics system counts */
	int64		changes_at_analyze;
	TimestampTz analyzed_at;
} QsHistory;

/* Where a table and its counters stood as a synopsis was built.  Version 1.0 kept only changes. */
typedef struct QsMark
{
	int64		changes;
	int64		stats_epoch;
	int64		tally_epoch;
	int64		tally;
	BlockNumber pages;
	Oid			filenode;
	TransactionId next_xid;
	int			nopen;			/* the older transactions that were open, sorted */
	TransactionId *open_xids;
	TimestampTz built_at;
	double		rows;
	double		catalog_rows;	/* pg_class.reltuples */
} QsMark;

typedef struct QsWrites
{
	double		rows;			/* since a mark; negative if unknown */
	bool		removals;		/* may some have been updates or deletes? */
	int64		clock;			/* advances with each row, whether known or not */
} QsWrites;

extern QsWrites qs_writes_since(Oid relid, const QsMark *mark);
extern void qs_watch_writes(Oid relid);
extern double qs_family_writes_since(List *family, const QsMark *mark);
extern int64 qs_uncommitted_changes(Oid relid);
extern int64 qs_stats_epoch(void);
extern QsHistory qs_history(Oid relid);
extern double qs_lag(int64 changes_then, int64 changes_later, double rows);
extern double qs_catalog_rows(Oid relid);

/* marks.c */
extern QsMark qs_stored_mark(QsStoreScan *row);
extern bool qs_is_newer(TransactionId xid, TransactionId horizon, TransactionId next_xid);
extern bool qs_is_after_mark(TransactionId xid, const QsMark *mark, TransactionId next_xid);

/* tables.c */
typedef struct QsColumn
{
	QsColumnMessage about;
	const uint16 *codes;		/* each sampled row's index into values */
	const uint16 *uniform_counts;	/* the uniform rows with each value, and then with NULL */
	Datum	   *values;			/* sorted */
	Oid			btree_family;	/* these two are for qs_btree_family() */
	Oid			btree_input;
} QsColumn;

/* This is in shared memory, with all that it points to. */
typedef struct QsSynopsis
{
	uint64		serial;			/* differs for each that is loaded */
	const char *data;			/* as it is stored */
	Size		size;
	int			nrows;
	int			uniform_rows;
	ItemPointer tids;			/* of its rows, or NULL */
	int			ncolumns;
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
	int64		changes;		/* see QsHistory */
	double		lag;			/* share of rows written between it and newer statistics */
} QsStoredFact;

/* A weighted sample of the rows that are newer than a synopsis. */
typedef struct QsRecent
{
	MemoryContext memory;
	uint64		generation;		/* differs for every sample */
	TimestampTz taken_at;
	TransactionId next_xid;
	BlockNumber pages;
	QsWrites	writes;
	bool		same_file;		/* do the synopsis's TIDs still hold? */

	TupleDesc	descriptor;
	int			nrows;
	HeapTuple  *rows;
	double	   *weights;
	double		total;			/* of the weights */
	double		coarsest;		/* the most rows that could hide between two of them */
	double		survivors;		/* the synopsis's rows that are still there */
	NullableDatum **columns;	/* by attnum; each is NULL until qs_recent_values() */
	int		  **places;			/* likewise, until qs_recent_places() */
	int8	   *fates;			/* by row of the synopsis: 1 if alive, -1 if not, or 0 */
} QsRecent;

/* One version of a stored synopsis. */
typedef struct QsSynopsisKey
{
	Oid			database;
	QsTableKey	table;
	TimestampTz built_at;
	TransactionId xmin;
} QsSynopsisKey;

/* Where a synopsis was last found in shared memory. */
typedef struct QsSharedHint
{
	int			slot;
	uint64		serial;
	Size		size;			/* that it needs, or 0 if that is not known */
} QsSharedHint;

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

	bool		builds;			/* is it meant to have a synopsis? */
	bool		has_synopsis;
	Bitmapset  *retired;		/* attnums retyped since it was built */
	double		synopsis_rows;
	double		lag;			/* share of rows written between it and a later ANALYZE */
	double		drift;			/* share of its rows that are newer than pg_statistic */
	QsMark		mark;
	int			nvalues;
	double	   *values;			/* by attnum: distinct ones, or 0 if no number is stored */
	QsSynopsisKey synopsis_key;
	QsSharedHint hint;
	bool		damaged;		/* is that synopsis unusable? */
	QsSynopsis *synopsis;		/* NULL until qs_table_synopsis(), in each round */

	ItemPointer fetched_tids;
	List	   *fetched;		/* QsColumn, for those rows */
	QsRecent   *recent;			/* NULL if no row was written since */
	uint64		recent_checked_in;
	TimestampTz sweep_requested_at;
} QsTable;

extern uint64 qs_catalog_generation;	/* counts changes to statistics and functions */
extern bool qs_cache_grew;		/* set by whoever adds to a table's memory */

extern void qs_tables_init(void);
extern void qs_tables_begin_round(void);
extern void qs_tables_end_round(void);
extern QsTable *qs_table(Oid relid, bool inherited, bool *current);
extern void qs_table_reload(void *entry);
extern QsSynopsis *qs_table_synopsis(QsTable *table);
extern double qs_stored_values(const QsTable *table, AttrNumber attnum);
extern Oid	qs_btree_family(const QsColumn *column, Oid *input);
extern QsColumn *qs_table_column(QsTable *table, AttrNumber attnum);

/* pages.c */
extern Buffer qs_lock_page(Relation heap, BlockNumber block);
extern bool qs_find_row(Relation heap, Snapshot snapshot, Buffer buffer, OffsetNumber offset, HeapTuple row);
extern HeapTuple qs_fetch_row(Relation heap, BlockNumber pages, ItemPointer tid);

/* fetched.c */
#define QS_FETCHED_ROWS 512
#define QS_NOT_FETCHED PG_UINT16_MAX

extern bool qs_may_fetch(QsTable *table, AttrNumber attnum);
extern QsColumn *qs_fetched_column(QsTable *table, AttrNumber attnum);

/* recent.c */
extern void qs_sample_recent_rows(QsTable *table, BlockNumber pages, QsPlanning *planning);
extern const NullableDatum *qs_recent_values(QsRecent *recent, AttrNumber attnum);
extern const int *qs_recent_places(QsTable *table, QsColumn *column);
extern bool qs_is_alive(QsTable *table, int row);

/* Wider values are not looked at, as by ANALYZE.  qs_recent_values() marks them. */
#define QS_MAX_WIDTH 1024
#define qs_is_too_wide(datum) ((datum).isnull && (datum).value != (Datum) 0)

/* facts.c */
extern void qs_read_facts(QsTable *table, QsHistory history, TimestampTz built_at,
						  int64 changes_at_build);
extern double qs_fact_age(const QsStoredFact *fact);

/* shared.c */
extern void qs_shared_attach(void);
extern bool qs_same_synopsis(const QsSynopsisKey *one, const QsSynopsisKey *other);
extern void *qs_pin_synopsis(const QsSynopsisKey *key, QsSharedHint *hint);
extern void *qs_allocate_synopsis(const QsSynopsisKey *key, Size size, QsSharedHint *hint);
extern void qs_publish_synopsis(const QsSharedHint *hint);
extern void qs_unpin_synopses(void);
extern void qs_purge_synopses(Oid database, Oid relid);

/* synopsis.c */
extern bool qs_is_whole_synopsis(QsStoreScan *row);
extern QsSynopsisKey qs_synopsis_key(QsStoreScan *row, QsTableKey table);
extern QsSynopsis *qs_synopsis_load(QsStoreScan *row, const QsSynopsisKey *key, QsSharedHint *hint);
extern int	qs_count_before(const Datum *values, int nvalues, FmgrInfo *compare, Oid collation, Datum constant,
							bool inclusive);

#endif							/* QS_STORE_H */
