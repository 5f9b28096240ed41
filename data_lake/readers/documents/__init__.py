"""IEC 62325 market documents, as ENTSO-E and the TSOs publish them."""
