{{ config(materialized='table') }}
select amount / 1000 as band, sum(amount) as amount {% if var('with_counts', false) %}, count(*) as sales {% endif %}
from {{ source('shop', 'sale') }} group by 1
