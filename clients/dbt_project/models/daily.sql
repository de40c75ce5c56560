{{ config(materialized='materialized_view') }}
select day, count(*) as sales from {{ ref('ledger') }} group by 1
