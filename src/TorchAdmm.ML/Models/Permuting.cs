using System.Collections.Immutable;
using Microsoft.ML;
using Microsoft.ML.Data;
using MLNet = Microsoft.ML.PermutationFeatureImportanceExtensions;

namespace TorchAdmm.ML;

/// <summary>ML.NET's permutation feature importance with these arguments, on any pipeline's last predictor and by the features' names.</summary>
internal sealed record Permuting(IDataView Data, string Label, bool UsesWeightFilter, int? Examples, int Count)
{
    public ImmutableDictionary<string, RegressionMetricsStatistics> Importance(RegressionCatalog catalog, ITransformer model) =>
        ByName(
            model,
            network => MLNet.PermutationFeatureImportance(catalog, network, Data, Label, UsesWeightFilter, Examples, Count),
            other => MLNet.PermutationFeatureImportance(catalog, other, Data, Label, UsesWeightFilter, Examples, Count)
        );

    public ImmutableDictionary<string, MulticlassClassificationMetricsStatistics> Importance(
        MulticlassClassificationCatalog catalog,
        ITransformer model
    ) =>
        ByName(
            model,
            network => MLNet.PermutationFeatureImportance(catalog, network, Data, Label, UsesWeightFilter, Examples, Count),
            other => MLNet.PermutationFeatureImportance(catalog, other, Data, Label, UsesWeightFilter, Examples, Count)
        );

    public ImmutableDictionary<string, BinaryClassificationMetricsStatistics> Importance(
        BinaryClassificationCatalog catalog,
        ITransformer model
    ) =>
        ByName(
            model,
            network => MLNet.PermutationFeatureImportance(catalog, network, Data, Label, UsesWeightFilter, Examples, Count),
            other => MLNet.PermutationFeatureImportanceNonCalibrated(catalog, other, Data, Label, UsesWeightFilter, Examples, Count)
        );

    // ML.NET's overload that gives names takes only its own kinds of predictor.
    private ImmutableDictionary<string, TStatistics> ByName<TStatistics>(
        ITransformer model,
        Func<NetworkPredictor, ImmutableArray<TStatistics>> ofNetwork,
        Func<ITransformer, ImmutableDictionary<string, TStatistics>> ofOther
    )
    {
        var predictor = PipelineParts.TryFind(model)?.Predictor;
        if (predictor is not NetworkPredictor network)
            return ofOther(predictor ?? model);

        var ofSlots = ofNetwork(network);
        VBuffer<ReadOnlyMemory<char>> names = default;
        var features = Data.Schema[network.FeatureColumnName];
        if (features.HasSlotNames())
            features.GetSlotNames(ref names);
        string NameOf(int slot) =>
            slot < names.Length && names.GetItemOrDefault(slot) is { IsEmpty: false } name ? name.ToString() : $"Slot {slot}";
        return ofSlots.Index().ToImmutableDictionary(slot => NameOf(slot.Index), slot => slot.Item);
    }
}
