{{ config(materialized='table', indexes=[{'columns': ['customer'], 'unique': true}]) }}
select customer, sum(amount) as amount from {{ ref('clean') }} group by 1
