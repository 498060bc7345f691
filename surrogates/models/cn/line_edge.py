from surrogates.models.cn.line import size_scales  # noqa: F401  # forward
