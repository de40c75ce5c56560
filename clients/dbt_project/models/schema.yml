models:
  - name: total
    description: What each customer has spent
    columns:
      - name: customer
        description: The name
        data_tests:
          - unique
          - not_null
          - relationships: { arguments: { to: ref('clean'), field: customer } }
          - accepted_values: { arguments: { values: [Ann, Bob] } }
