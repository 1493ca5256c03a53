/*
 * compat.h
 *	  Every difference between the supported PostgreSQL versions.
 */
#ifndef QS_COMPAT_H
#define QS_COMPAT_H

#include "catalog/pg_class_d.h"
#include "catalog/pg_database_d.h"

/* These minor releases are the first to export all_rows_selectable(). */
#if PG_VERSION_NUM < 150014 || \
	(PG_VERSION_NUM >= 160000 && PG_VERSION_NUM < 160010) || \
	(PG_VERSION_NUM >= 170000 && PG_VERSION_NUM < 170006)
#error "pg_quotsel needs PostgreSQL 15.14, 16.10, 17.6 or a later release"
#endif

#if PG_VERSION_NUM >= 160000
#include "nodes/queryjumble.h"
#include "varatt.h"
#define qs_jumble(query, text) JumbleQuery(query)
#define qs_all_settings(count) get_guc_variables(count)
#define qs_permissions(plan) ((plan)->permInfos)
#define QsPermission RTEPermissionInfo
#define qs_counted_table(status) ((status)->id)
#define qs_filenode(table) ((table)->rd_locator.relNumber)
#define qs_owns_table(relid, role) object_ownercheck(RelationRelationId, relid, role)
#define qs_owns_database(role) object_ownercheck(DatabaseRelationId, MyDatabaseId, role)
#define qs_is_nulled(var) ((var)->varnullingrels != NULL)
#define qs_forget_nulling(var) ((var)->varnullingrels = NULL)
#define qs_all_relids(root) ((root)->all_query_rels)
#define qs_forget_clause_relations(rinfo) \
	((rinfo)->clause_relids = NULL, (rinfo)->num_base_rels = 0)
#define qs_base_relids(root, relids) bms_intersect(relids, (root)->all_baserels)
#define qs_outer_join_relid(special) ((special)->ojrelid)
#define qs_same_clause(one, other) ((one)->rinfo_serial == (other)->rinfo_serial)
#define qs_changes_since_analyze(entry) ((entry)->mod_since_analyze)
#define qs_analyzed_at(entry) Max((entry)->last_analyze_time, (entry)->last_autoanalyze_time)
#define qs_pending_changes(status) \
	((status)->counts.tuples_inserted + (status)->counts.tuples_updated + \
	 (status)->counts.tuples_deleted)
#define qs_parse_name(name) stringToQualifiedNameList(name, NULL)
#else
#include "utils/queryjumble.h"
#define qs_all_settings(count) (*(count) = GetNumConfigOptions(), get_guc_variables())
#define qs_jumble(query, text) JumbleQuery(query, text)
#define qs_permissions(plan) ((plan)->rtable)
#define QsPermission RangeTblEntry
#define qs_counted_table(status) ((status)->t_id)
#define qs_filenode(table) ((table)->rd_node.relNode)
#define qs_owns_table(relid, role) pg_class_ownercheck(relid, role)
#define qs_owns_database(role) pg_database_ownercheck(MyDatabaseId, role)
#define qs_is_nulled(var) false
#define qs_forget_nulling(var) ((void) 0)
#define qs_all_relids(root) ((root)->all_baserels)
#define qs_forget_clause_relations(rinfo) ((rinfo)->clause_relids = NULL)
#define qs_base_relids(root, relids) (relids)
#define qs_outer_join_relid(special) 0
#define qs_same_clause(one, other) ((one) == (other))
#define qs_changes_since_analyze(entry) ((entry)->changes_since_analyze)
#define qs_analyzed_at(entry) Max((entry)->analyze_timestamp, (entry)->autovac_analyze_timestamp)
#define qs_pending_changes(status) \
	((status)->t_counts.t_tuples_inserted + (status)->t_counts.t_tuples_updated + \
	 (status)->t_counts.t_tuples_deleted)
#define qs_parse_name(name) stringToQualifiedNameList(name)
#endif

#if PG_VERSION_NUM >= 170000
/* find_tabstat_entry() has already added the open subtransactions' counts. */
#define qs_open_transactions(status) NULL
#define QS_CALL_TIMEOUTS STATEMENT_TIMEOUT, TRANSACTION_TIMEOUT
#define qs_set_statistics_target(column, attribute, target) ((column)->attstattarget = (target))
#define qs_in_autovacuum() AmAutoVacuumWorkerProcess()
#define qs_holds_lock(tag, mode) LockHeldByMe(tag, mode, false)
#define qs_replaces_column(command) ((command)->subtype == AT_AlterColumnType || (command)->subtype == AT_SetExpression)
#define qs_may_analyze(relid, role) (pg_class_aclcheck(relid, role, ACL_MAINTAIN) == ACLCHECK_OK || qs_owns_database(role))
#else
#define QS_CALL_TIMEOUTS STATEMENT_TIMEOUT
#define qs_set_statistics_target(column, attribute, target) (((column)->attr = (attribute))->attstattarget = (target))
#define qs_holds_lock(tag, mode) LockHeldByMe(tag, mode)
#define qs_replaces_column(command) ((command)->subtype == AT_AlterColumnType)
#define qs_may_analyze(relid, role) (qs_owns_table(relid, role) || qs_owns_database(role))
#define qs_in_autovacuum() IsAutoVacuumWorkerProcess()
#define qs_open_transactions(status) ((status)->trans)
#endif

/* Before 18, ExecutorRun() is told whether it will be called only once. */
#if PG_VERSION_NUM >= 180000
#define QS_ONCE(argument)
#define qs_begin_index_scan(heap, index, snapshot, nkeys) index_beginscan(heap, index, snapshot, NULL, nkeys, 0)
#define qs_is_old_or_new(node) \
	(IsA(node, ReturningExpr) || (IsA(node, Var) && ((Var *) (node))->varreturningtype != VAR_RETURNING_DEFAULT))
#define qs_is_list(constant) ((constant)->squashed)
#define qs_is_kept_parameter(jumble, constant) ((constant)->extern_param && !(jumble)->has_squashed_lists)
#define qs_last_parameter(jumble) ((jumble)->has_squashed_lists ? 0 : (jumble)->highest_extern_param_id)
#define qs_primary_key(table) RelationGetPrimaryKeyIndex(table, false)
#define qs_is_descending(key) ((key)->pk_cmptype == COMPARE_GT)
#define qs_is_virtual(attribute) ((attribute)->attgenerated == ATTRIBUTE_GENERATED_VIRTUAL)
#else
#define QS_ONCE(argument) , argument
#define qs_begin_index_scan(heap, index, snapshot, nkeys) index_beginscan(heap, index, snapshot, nkeys, 0)
#define qs_is_old_or_new(node) false
#define qs_is_list(constant) false
#define qs_is_kept_parameter(jumble, constant) false
#define qs_last_parameter(jumble) ((jumble)->highest_extern_param_id)
#define qs_primary_key(table) RelationGetPrimaryKeyIndex(table)
#define qs_is_descending(key) ((key)->pk_strategy == BTGreaterStrategyNumber)
#define qs_is_virtual(attribute) false
#endif

#endif							/* QS_COMPAT_H */
