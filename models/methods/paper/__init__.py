"""The paper's own methods (doi:10.1109/TPWRS.2022.3219581). Numbers in brackets are its equations."""
