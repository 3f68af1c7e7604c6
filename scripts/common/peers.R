# Rscript peers.R PEERS FOLDER...: test counts with edgeR (quasi-likelihood) and DESeq2, as their vignettes do.
#
# PEERS is edger, deseq2 or edger,deseq2. A folder holds counts.tsv, genes by samples, and design.tsv, a model matrix.
# Each column of the design whose name starts with "test:" is tested, into edger.tsv and deseq2.tsv.
arguments <- commandArgs(TRUE)
peers <- strsplit(arguments[1], ",")[[1]]

edger <- function(counts, design, tested) {
  suppressMessages(library(edgeR))
  y <- DGEList(counts)
  y <- calcNormFactors(y[filterByExpr(y, design), , keep.lib.sizes = FALSE])
  fit <- glmQLFit(estimateDisp(y, design), design, robust = TRUE)
  lapply(tested, function(column) {
    found <- topTags(glmQLFTest(fit, coef = column), n = Inf)$table
    data.frame(test = colnames(design)[column], gene = rownames(found), log2fc = found$logFC, qvalue = found$FDR)
  })
}

deseq2 <- function(counts, design, tested) {
  suppressMessages(library(DESeq2))
  samples <- data.frame(row.names = colnames(counts))
  fit <- suppressMessages(DESeq(DESeqDataSetFromMatrix(counts, samples, design), quiet = TRUE))
  lapply(tested, function(column) {
    found <- results(fit, name = resultsNames(fit)[column])
    data.frame(test = colnames(design)[column], gene = rownames(found), log2fc = found$log2FoldChange, qvalue = found$padj)
  })
}

read_matrix <- function(path) as.matrix(read.delim(path, row.names = 1, check.names = FALSE))

for (folder in arguments[-1]) {
  counts <- read_matrix(file.path(folder, "counts.tsv"))
  design <- read_matrix(file.path(folder, "design.tsv"))
  for (peer in peers) {
    tables <- get(peer)(counts, design, which(startsWith(colnames(design), "test:")))
    write.table(do.call(rbind, tables), file.path(folder, paste0(peer, ".tsv")), sep = "\t", quote = FALSE, row.names = FALSE)
  }
}
