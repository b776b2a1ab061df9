# Writes classes.rds, with columns as bit64 and haven store them. Run from the project's root:
# Rscript tests/reference/classes.R
bits <- function(x) readBin(as.raw(floor(x / 256^(0:7)) %% 256), "double", endian = "little")
labelled <- c("haven_labelled", "vctrs_vctr", "double")
table <- list(
  tract = structure(sapply(c(36061000100, 36061000201, 48201100000), bits), class = "integer64"),
  hours = structure(c(40, 99, -2), na_values = 99, na_range = c(-9, -1), labels = c(Refused = 99),
                    class = c("haven_labelled_spss", labelled)),
  sex = structure(c(1, 2, 1), labels = c(Woman = 1, Man = 2), class = labelled)
)
saveRDS(structure(table, class = c("tbl_df", "tbl", "data.frame"), row.names = c(NA, -3L)),
        "tests/reference/classes.rds")
