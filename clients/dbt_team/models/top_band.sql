select band from {{ ref('bands') }} order by amount desc limit 1
