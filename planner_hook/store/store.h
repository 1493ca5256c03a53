/*
 * store.h
 *	  Reading the stored state, and this connection's cache of it.
 */
#ifndef QS_STORE_H
#define QS_STORE_H

#include "access/genam.h"
#include "datatype/timestamp.h"
#include "utils/relcache.h"

#include "python/python.h"

/* The version of clauses/key.c's keys, which is stored with each fact. */
#define QS_KEY_FORMAT 1

/* Past this lag, newer statistics know better than a learnt count that is not repaired. */
#define QS_MAX_LAG 0.2

/* rows.c */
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
extern void qs_invalidate_table(Oid relid);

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
extern QsColumn *qs_table_column(QsTable *table, AttrNumber attnum);

/* facts.c */
extern void qs_read_facts(QsTable *table, QsHistory history, TimestampTz built_at,
						  int64 changes_at_build);
extern double qs_fact_age(const QsStoredFact *fact);

/* synopsis.c */
extern QsSynopsis *qs_synopsis_load(QsStoreScan *row, QsTableKey key, bool forget_others);
extern Datum *qs_column_values(QsTable *table, QsColumn *column);

#endif							/* QS_STORE_H */
