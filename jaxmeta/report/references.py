"""The works that a methods paragraph can cite."""

import re

# By the authors as the text names them, and the year.
WORKS = {
    ("Begg and Mazumdar", 1994): "Begg, C. B. and Mazumdar, M. (1994). Operating characteristics "
    "of a rank correlation test for publication bias. Biometrics 50, 1088–1101.",
    ("Bell and McCaffrey", 2002): "Bell, R. M. and McCaffrey, D. F. (2002). Bias reduction in "
    "standard errors for linear regression with multi-stage samples. Survey Methodology 28, "
    "169–181.",
    ("DerSimonian and Laird", 1986): "DerSimonian, R. and Laird, N. (1986). Meta-analysis in "
    "clinical trials. Controlled Clinical Trials 7, 177–188. doi:10.1016/0197-2456(86)90046-2",
    ("Dias et al.", 2010): "Dias, S., Welton, N. J., Caldwell, D. M. and Ades, A. E. (2010). "
    "Checking consistency in mixed treatment comparison meta-analysis. Statistics in Medicine 29, "
    "932–944. doi:10.1002/sim.3767",
    ("Duval and Tweedie", 2000): "Duval, S. and Tweedie, R. (2000). Trim and fill: a simple "
    "funnel-plot-based method of testing and adjusting for publication bias in meta-analysis. "
    "Biometrics 56, 455–463. doi:10.1111/j.0006-341x.2000.00455.x",
    ("Egger et al.", 1997): "Egger, M., Davey Smith, G., Schneider, M. and Minder, C. (1997). Bias "
    "in meta-analysis detected by a simple, graphical test. British Medical Journal 315, 629–634. "
    "doi:10.1136/bmj.315.7109.629",
    ("Firth", 1993): "Firth, D. (1993). Bias reduction of maximum likelihood estimates. Biometrika "
    "80, 27–38.",
    ("Guolo", 2012): "Guolo, A. (2012). Higher-order likelihood inference in meta-analysis and "
    "meta-regression. Statistics in Medicine 31, 313–327. doi:10.1002/sim.4451",
    ("Hedges", 1983): "Hedges, L. V. (1983). A random effects model for effect sizes. "
    "Psychological Bulletin 93, 388–395.",
    ("Higgins and Thompson", 2002): "Higgins, J. P. T. and Thompson, S. G. (2002). Quantifying "
    "heterogeneity in a meta-analysis. Statistics in Medicine 21, 1539–1558. doi:10.1002/sim.1186",
    ("Higgins et al.", 2012): "Higgins, J. P. T., Jackson, D., Barrett, J. K., Lu, G., Ades, A. E. "
    "and White, I. R. (2012). Consistency and inconsistency in network meta-analysis: concepts and "
    "models for multi-arm studies. Research Synthesis Methods 3, 98–110. doi:10.1002/jrsm.1044",
    ("Huizenga et al.", 2011): "Huizenga, H. M., Visser, I. and Dolan, C. V. (2011). Testing "
    "overall and moderator effects in random effects meta-regression. British Journal of "
    "Mathematical and Statistical Psychology 64, 1–19. doi:10.1348/000711010X522687",
    ("Knapp and Hartung", 2003): "Knapp, G. and Hartung, J. (2003). Improved tests for a random "
    "effects meta-regression with a single covariate. Statistics in Medicine 22, 2693–2710. "
    "doi:10.1002/sim.1482",
    ("Kosmidis, Guolo and Varin", 2017): "Kosmidis, I., Guolo, A. and Varin, C. (2017). Improving "
    "the accuracy of likelihood-based inference in meta-analysis and meta-regression. Biometrika "
    "104, 489–496. doi:10.1093/biomet/asx001",
    ("Kyriakou, Kosmidis and Sartori", 2019): "Kyriakou, S., Kosmidis, I. and Sartori, N. (2019). "
    "Median bias reduction in random-effects meta-analysis and meta-regression. Statistical "
    "Methods in Medical Research 28, 1622–1636. doi:10.1177/0962280218771717",
    ("Luo et al.", 2018): "Luo, D., Wan, X., Liu, J. and Tong, T. (2018). Optimally estimating the "
    "sample mean from the sample size, median, mid-range, and/or mid-quartile range. Statistical "
    "Methods in Medical Research 27, 1785–1805. doi:10.1177/0962280216669183",
    ("Paule and Mandel", 1982): "Paule, R. C. and Mandel, J. (1982). Consensus values and "
    "weighting factors. Journal of Research of the National Bureau of Standards 87, 377–385. "
    "doi:10.6028/jres.087.022",
    ("Peters et al.", 2008): "Peters, J. L., Sutton, A. J., Jones, D. R., Abrams, K. R. and "
    "Rushton, L. (2008). Contour-enhanced meta-analysis funnel plots help distinguish publication "
    "bias from other causes of asymmetry. Journal of Clinical Epidemiology 61, 991–996. "
    "doi:10.1016/j.jclinepi.2007.11.010",
    ("Rücker and Schwarzer", 2015): "Rücker, G. and Schwarzer, G. (2015). Ranking treatments in "
    "frequentist network meta-analysis works without resampling methods. BMC Medical Research "
    "Methodology 15, 58. doi:10.1186/s12874-015-0060-8",
    ("Shi et al.", 2020): "Shi, J., Luo, D., Weng, H., Zeng, X.-T., Lin, L., Chu, H. and Tong, T. "
    "(2020). Optimally estimating the sample standard deviation from the five-number summary. "
    "Research Synthesis Methods 11, 641–654. doi:10.1002/jrsm.1429",
    ("Sidik and Jonkman", 2005): "Sidik, K. and Jonkman, J. N. (2005). Simple heterogeneity "
    "variance estimation for meta-analysis. Journal of the Royal Statistical Society, Series C "
    "54, 367–384.",
    ("Stanley and Doucouliagos", 2014): "Stanley, T. D. and Doucouliagos, H. (2014). "
    "Meta-regression approximations to reduce publication selection bias. Research Synthesis "
    "Methods 5, 60–78. doi:10.1002/jrsm.1095",
    ("Stijnen et al.", 2010): "Stijnen, T., Hamza, T. H. and Özdemir, P. (2010). Random effects "
    "meta-analysis of event outcome in the framework of the generalized linear mixed model with "
    "applications in sparse data. Statistics in Medicine 29, 3046–3067. doi:10.1002/sim.4040",
    ("Tipton", 2015): "Tipton, E. (2015). Small sample adjustments for robust variance estimation "
    "with meta-regression. Psychological Methods 20, 375–393. doi:10.1037/met0000011",
    ("Vevea and Hedges", 1995): "Vevea, J. L. and Hedges, L. V. (1995). A general linear model for "
    "estimating effect size in the presence of publication bias. Psychometrika 60, 419–435.",
    ("Viechtbauer", 2007): "Viechtbauer, W. (2007). Confidence intervals for the amount of "
    "heterogeneity in meta-analysis. Statistics in Medicine 26, 37–52. doi:10.1002/sim.2514",
    ("Viechtbauer and Cheung", 2010): "Viechtbauer, W. and Cheung, M. W.-L. (2010). Outlier and "
    "influence diagnostics for meta-analysis. Research Synthesis Methods 1, 112–125. "
    "doi:10.1002/jrsm.11",
    ("Wan et al.", 2014): "Wan, X., Wang, W., Liu, J. and Tong, T. (2014). Estimating the sample "
    "mean and standard deviation from the sample size, median, range and/or interquartile range. "
    "BMC Medical Research Methodology 14, 135. doi:10.1186/1471-2288-14-135",
    ("Zeng and Lin", 2015): "Zeng, D. and Lin, D. Y. (2015). On random-effects meta-analysis. "
    "Biometrika 102, 281–294. doi:10.1093/biomet/asv011",
}


def cited_in(text: str) -> list[str]:
    """The works that `text` cites as "Authors (year)" or "Authors, year"."""
    return [
        work
        for (authors, year), work in WORKS.items()
        if re.search(rf"{re.escape(authors)}(, | \(){year}", text)
    ]
