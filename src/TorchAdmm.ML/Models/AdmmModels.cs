using System.Collections.Immutable;
using Microsoft.ML;
using Microsoft.ML.Calibrators;
using Microsoft.ML.Data;

namespace TorchAdmm.ML;

/// <summary>
/// Looks into a fitted or loaded pipeline. An <see cref="AdmmTrainer"/>'s result is a chain of its own within the pipeline's, where
/// ML.NET does not search.
/// </summary>
public static class AdmmModels
{
    /// <summary>The pipeline's last predictor, in the form that ML.NET's <c>PermutationFeatureImportance</c> takes.</summary>
    /// <exception cref="ArgumentException">It has none.</exception>
    public static ISingleFeaturePredictionTransformer<object> GetPredictor(this ITransformer model) => PipelineParts.Of(model).Predictor;

    /// <summary>The parameters of the pipeline's last predictor. A linear model's weights apply to the features as they are.</summary>
    /// <typeparam name="TParameters">
    /// <c>LinearModelParameters</c> for binary classification and regression, <c>MaximumEntropyModelParameters</c> for multiclass, or
    /// the type of your own module.
    /// </typeparam>
    /// <exception cref="ArgumentException">The predictor is of another kind.</exception>
    public static TParameters GetModelParameters<TParameters>(this ITransformer model)
        where TParameters : class
    {
        var predictor = model.GetPredictor();
        object plain = (predictor.Model as CalibratedModelParametersBase)?.SubModel ?? predictor.Model;
        return predictor.Model as TParameters
            ?? plain as TParameters
            ?? throw new ArgumentException(
                predictor is NetworkPredictor && plain is ITransformer
                    ? "An MLP has no weight for each feature. Use PermutationFeatureImportance, or leave out HiddenLayers."
                    : $"The pipeline's model is a {plain.GetType().Name}, not a {typeof(TParameters).Name}. Ask for that type.",
                nameof(model)
            );
    }

    /// <summary>ML.NET's method of this name, for pipelines that hold our models too. The data must have the feature column.</summary>
    public static ImmutableDictionary<string, RegressionMetricsStatistics> PermutationFeatureImportance<TLast>(
        this RegressionCatalog catalog,
        TransformerChain<TLast> model,
        IDataView data,
        string labelColumnName = "Label",
        bool useFeatureWeightFilter = false,
        int? numberOfExamplesToUse = null,
        int permutationCount = 1
    )
        where TLast : class, ITransformer =>
        new Permuting(data, labelColumnName, useFeatureWeightFilter, numberOfExamplesToUse, permutationCount).Importance(catalog, model);

    /// <summary>ML.NET's method of this name, for pipelines that hold our models too. The data must have the feature column.</summary>
    public static ImmutableDictionary<string, MulticlassClassificationMetricsStatistics> PermutationFeatureImportance<TLast>(
        this MulticlassClassificationCatalog catalog,
        TransformerChain<TLast> model,
        IDataView data,
        string labelColumnName = "Label",
        bool useFeatureWeightFilter = false,
        int? numberOfExamplesToUse = null,
        int permutationCount = 1
    )
        where TLast : class, ITransformer =>
        new Permuting(data, labelColumnName, useFeatureWeightFilter, numberOfExamplesToUse, permutationCount).Importance(catalog, model);

    /// <summary>ML.NET's method of this name, for pipelines that hold our models too. The data must have the feature column.</summary>
    public static ImmutableDictionary<string, BinaryClassificationMetricsStatistics> PermutationFeatureImportanceNonCalibrated<TLast>(
        this BinaryClassificationCatalog catalog,
        TransformerChain<TLast> model,
        IDataView data,
        string labelColumnName = "Label",
        bool useFeatureWeightFilter = false,
        int? numberOfExamplesToUse = null,
        int permutationCount = 1
    )
        where TLast : class, ITransformer =>
        new Permuting(data, labelColumnName, useFeatureWeightFilter, numberOfExamplesToUse, permutationCount).Importance(catalog, model);

    /// <summary>
    /// Writes a pipeline as ML.NET's <c>ConvertToOnnx</c> does, with the same inputs and outputs, even if it holds our MLP. The file is
    /// written atomically.
    /// </summary>
    /// <param name="catalog">The context's <c>Model</c>.</param>
    /// <param name="model">A fitted or loaded pipeline.</param>
    /// <param name="inputData">Data of the form that the pipeline takes. Only its columns are looked at.</param>
    /// <param name="filePath">Where to write.</param>
    /// <param name="outputColumns">The columns to give. All by default.</param>
    /// <exception cref="NotSupportedException">The pipeline holds a module of your own.</exception>
    public static void ExportToOnnx(
        this ModelOperationsCatalog catalog,
        ITransformer model,
        IDataView inputData,
        string filePath,
        params string[] outputColumns
    )
    {
        ArgumentNullException.ThrowIfNull(catalog);
        ArgumentNullException.ThrowIfNull(inputData);
        AtomicFile.Write(filePath, stream =>
            PipelineOnnx.Write(catalog, model, inputData, outputColumns is [_, ..] ? outputColumns : null, stream)
        );
    }
}
