{{ config(materialized='incremental', unique_key='id', on_schema_change='append_new_columns') }}
select * from {{ ref('clean') }}
{% if is_incremental() %} where day >= (select max(day) from {{ this }}) {% endif %}
