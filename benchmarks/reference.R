# Write what R computes on the real data: Rscript benchmarks/reference.R FOLDER
# FOLDER is that of rebuild_data.py. This needs multtest, limma, survival and, if it can be had, FDX.

setwd(commandArgs(trailingOnly = TRUE)[1])
dir.create("reference", showWarnings = FALSE)
save_table <- function(table, name) {
  write.csv(table, file.path("reference", name), row.names = FALSE)
}
moderated <- function(X, design) {
  limma::eBayes(limma::lmFit(t(X), design))$p.value[, ncol(design)]
}

golub <- read.csv("data/golub.csv", check.names = FALSE)
X <- as.matrix(golub[, -1])
class <- factor(golub$class)
p <- apply(X, 2, function(x) t.test(x ~ class, var.equal = TRUE)$p.value)
table <- data.frame(
  feature = colnames(X),
  p_anova = p,
  p_welch = apply(X, 2, function(x) oneway.test(x ~ class)$p.value),
  p_kruskal = apply(X, 2, function(x) kruskal.test(x ~ class)$p.value),
  holm = p.adjust(p, method = "holm")
)
if (requireNamespace("FDX", quietly = TRUE)) {
  table$fdp_stepdown <- FDX::continuous.LR(p, alpha = 0.1, zeta = 0.05)$Adjusted
  table$fdp_guo_romano <- FDX::continuous.GR(p, alpha = 0.1, zeta = 0.05)$Adjusted
} else {
  message("FDX is not installed, so the tests that need its two columns will skip.")
}
save_table(table, "golub.csv")
treated <- limma::treat(limma::lmFit(t(X), model.matrix(~class)), lfc = 0.5)
save_table(data.frame(gene = colnames(X), p_treat = treated$p.value[, 2]), "golub_treat.csv")
save_table(
  data.frame(gene = colnames(X), p_moderated = moderated(X, model.matrix(~class))),
  "golub_limma.csv"
)

# The RNA-seq example of the manual. No package holds these data, so they may be missing.
if (file.exists("data/snf2_example.csv")) {
  cultures <- read.csv("data/snf2_example.csv", check.names = FALSE)
  fit <- limma::lmFit(t(cultures[, -1]), model.matrix(~ cultures$mutant))
  save_table(
    data.frame(
      gene = names(cultures)[-1],
      p_trend = limma::eBayes(fit, trend = TRUE)$p.value[, 2],
      p_treat_trend = limma::treat(fit, lfc = 1, trend = TRUE)$p.value[, 2]
    ),
    "snf2_trend.csv"
  )
}

# All 252 relabellings of five patients of each class.
rows <- c(1:5, 28:32)
genes <- c(1:40, 829, 2124, 808, 2670, 378)  # and five of the strongest
exact <- multtest::mt.maxT(
  t(X[rows, genes]), as.integer(class[rows]) - 1, test = "t.equalvar", B = 0
)
adjusted <- exact$adjp[order(exact$index)]
save_table(
  data.frame(feature = colnames(X)[genes], adjusted_times_252 = round(252 * adjusted)),
  "golub_maxt_exact.csv"
)

library(survival)
patients <- read.csv("data/gse7390.csv", stringsAsFactors = TRUE)
X <- as.matrix(patients[, startsWith(names(patients), "X")])
cox <- function(formula, x = 0, ...) {
  suppressWarnings(coxph(formula, cbind(patients, x = x), ties = "breslow", ...))
}
martingale <- residuals(cox(Surv(time, event) ~ 1))
clinical <- coef(cox(Surv(time, event) ~ age + er + grade))
by_gene <- function(pvalue) apply(X, 2, pvalue)
save_table(
  data.frame(
    gene = colnames(X),
    p_logrank = by_gene(function(x) cor.test(x, martingale)$p.value),
    p_cox_score = by_gene(function(x) {
      pchisq(cox(Surv(time, event) ~ x, x)$score, 1, lower.tail = FALSE)
    }),
    p_event_adjusted = by_gene(function(x) {
      without <- lm(x ~ age + er + grade, patients)
      anova(without, lm(x ~ age + er + grade + event, patients))[2, "Pr(>F)"]
    }),
    p_cox_adjusted = by_gene(function(x) {
      fit <- cox(Surv(time, event) ~ age + er + grade + x, x, init = c(clinical, 0))
      pchisq(fit$score, 1, lower.tail = FALSE)
    }),
    p_limma_adjusted = moderated(X, model.matrix(~ age + er + grade + event, patients))
  ),
  "gse7390.csv"
)
