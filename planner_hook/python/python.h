/*
 * python.h
 *	  The way into Python, and its replies.
 */
#ifndef QS_PYTHON_H
#define QS_PYTHON_H

#include "base/base.h"

/* errors.c */
extern Datum qs_call_plainly(PGFunction function, FunctionCallInfo fcinfo);

/* direct.c */
typedef enum QsDirectFunction
{
	QS_DIRECT_ESTIMATE,
	QS_DIRECT_REVIEW,
	QS_DIRECT_DESCRIBE,
} QsDirectFunction;

extern char *qs_preload_arguments(void);
extern void qs_open_direct_calls(void);
extern void qs_close_direct_calls(void);
extern bool qs_may_call_directly(void);
extern bool qs_call_directly(QsDirectFunction function, const char *word, const bytea *data, bytea **result);

/* preload.c */
extern char *qs_python_home(void);
extern void qs_preload_interpreter(void);
extern bool qs_has_current_modules(void);
extern void qs_inherit_interpreter(void);

/* calls.c */
#define QS_REPAIR_ARGUMENTS 7

extern double qs_python_start_time(void);
extern void qs_python_start(void);
extern void qs_python_prepare(void);
extern void qs_start_python_for(QsPlanning *planning);
extern bytea *qs_python_check_synopsis(Oid relid, bytea *data);
extern text *qs_python_synopsis_fault(bytea *data);
extern bytea *qs_python_estimate(bytea *request);
extern bytea *qs_python_review(bytea *request);
extern bytea *qs_python_repair(const NullableDatum *args);
extern char *qs_python_write(const char *action, Oid relid, const char *arguments,
							 const char *observations);

/* recording.c */
typedef struct QsRecorded
{
	uint64		serial;			/* of a synopsis, or 0 for a request */
	bytea	   *data;
	bytea	   *reply;			/* to a request, or NULL */
} QsRecorded;

typedef struct QsRecording
{
	MemoryContext memory;
	List	   *tables;			/* the OIDs of all that the messages tell of */
	List	   *messages;		/* QsRecorded; a synopsis is before the requests that use it */
	List	   *addresses;		/* of the synopses */
} QsRecording;

extern void qs_record_table(QsRecording *recording, Oid relid);
extern void qs_record_synopsis(QsRecording *recording, uint64 serial, const char *data, Size size);
extern void qs_record_request(QsRecording *recording, bytea *request, const bytea *reply);

/* replies.c */
typedef struct QsFactor
{
	int			nmasks;
	const uint64 *masks;
	const double *numbers;
} QsFactor;

typedef struct QsReply
{
	int			nfactors;
	QsFactor   *factors;
	int			nfigures;
	const double *figures;
	double		matches;
	char	   *algorithm;		/* what repaired the facts, or NULL */
	char	   *details;
	List	   *parts;			/* of groups: the expressions that the details are about */
} QsReply;

#define qs_append_struct(buffer, value) \
	appendBinaryStringInfo(buffer, (const char *) &(value), sizeof(value))

extern void qs_request_begin(QsPlanning *planning, StringInfo request, QsRequestMessage header);
extern QsReply *qs_request_send(QsPlanning *planning, StringInfo request, uint64 cache_key);
extern void qs_forget_replies(void);
extern bool qs_cached_reply(QsPlanning *planning, uint64 cache_key, QsReply **reply);
extern void qs_cache_reply(QsPlanning *planning, uint64 cache_key, const bytea *message);
extern void qs_cache_figures(QsPlanning *planning, uint64 cache_key, const double *figures, int count);
extern double qs_reply_selectivity(const QsReply *reply, uint64 set);

#endif							/* QS_PYTHON_H */
