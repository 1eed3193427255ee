using System.Collections.Immutable;
using System.Diagnostics.CodeAnalysis;
using Microsoft.ML;
using Microsoft.ML.Data;
using TorchAdmm.ML;
using MLNet = Microsoft.ML.PermutationFeatureImportanceExtensions;

/// <summary>
/// Makes <c>PermutationFeatureImportance</c> work on a model of ours that is known only as an <see cref="ITransformer"/>, as after
/// <c>Model.Load</c>. ML.NET's own method has the same signature and cannot find our predictor, so in a namespace of ours each call would be
/// ambiguous. C# looks in the global namespace first. Every other model gets ML.NET's result.
/// </summary>
[SuppressMessage("Design", "CA1050", Justification = "See the summary.")]
[SuppressMessage("ApiDesign", "RS0026", Justification = "These are ML.NET's signatures.")]
public static class AdmmLoadedModels
{
    /// <summary>ML.NET's method of this name, for pipelines that hold our models too. The data must have the feature column.</summary>
    public static ImmutableDictionary<string, RegressionMetricsStatistics> PermutationFeatureImportance(
        this RegressionCatalog catalog,
        ITransformer model,
        IDataView data,
        string labelColumnName = "Label",
        bool useFeatureWeightFilter = false,
        int? numberOfExamplesToUse = null,
        int permutationCount = 1
    ) => new Permuting(data, labelColumnName, useFeatureWeightFilter, numberOfExamplesToUse, permutationCount).Importance(catalog, model);

    /// <summary>ML.NET's method of this name, for pipelines that hold our models too. The data must have the feature column.</summary>
    public static ImmutableDictionary<string, MulticlassClassificationMetricsStatistics> PermutationFeatureImportance(
        this MulticlassClassificationCatalog catalog,
        ITransformer model,
        IDataView data,
        string labelColumnName = "Label",
        bool useFeatureWeightFilter = false,
        int? numberOfExamplesToUse = null,
        int permutationCount = 1
    ) => new Permuting(data, labelColumnName, useFeatureWeightFilter, numberOfExamplesToUse, permutationCount).Importance(catalog, model);

    /// <summary>ML.NET's method of this name, for pipelines that hold our models too. The data must have the feature column.</summary>
    public static ImmutableDictionary<string, BinaryClassificationMetricsStatistics> PermutationFeatureImportanceNonCalibrated(
        this BinaryClassificationCatalog catalog,
        ITransformer model,
        IDataView data,
        string labelColumnName = "Label",
        bool useFeatureWeightFilter = false,
        int? numberOfExamplesToUse = null,
        int permutationCount = 1
    ) => new Permuting(data, labelColumnName, useFeatureWeightFilter, numberOfExamplesToUse, permutationCount).Importance(catalog, model);

    /// <summary>ML.NET's overload for a single predictor, which the one for pipelines would otherwise hide.</summary>
    public static ImmutableArray<RegressionMetricsStatistics> PermutationFeatureImportance<TModel>(
        this RegressionCatalog catalog,
        ISingleFeaturePredictionTransformer<TModel> predictionTransformer,
        IDataView data,
        string labelColumnName = "Label",
        bool useFeatureWeightFilter = false,
        int? numberOfExamplesToUse = null,
        int permutationCount = 1
    )
        where TModel : class =>
        MLNet.PermutationFeatureImportance(
            catalog,
            predictionTransformer,
            data,
            labelColumnName,
            useFeatureWeightFilter,
            numberOfExamplesToUse,
            permutationCount
        );

    /// <summary>ML.NET's overload for a single predictor, which the one for pipelines would otherwise hide.</summary>
    public static ImmutableArray<MulticlassClassificationMetricsStatistics> PermutationFeatureImportance<TModel>(
        this MulticlassClassificationCatalog catalog,
        ISingleFeaturePredictionTransformer<TModel> predictionTransformer,
        IDataView data,
        string labelColumnName = "Label",
        bool useFeatureWeightFilter = false,
        int? numberOfExamplesToUse = null,
        int permutationCount = 1
    )
        where TModel : class =>
        MLNet.PermutationFeatureImportance(
            catalog,
            predictionTransformer,
            data,
            labelColumnName,
            useFeatureWeightFilter,
            numberOfExamplesToUse,
            permutationCount
        );
}
