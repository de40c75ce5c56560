select id, initcap(customer) as customer, day, amount::numeric(8, 2) from {{ ref('sale') }}
