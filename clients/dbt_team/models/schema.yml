sources:
  - name: shop
    schema: public
    tables: [{ name: sale }]
models:
  - name: bands
    columns:
      - name: band
        data_tests: [unique, not_null]
