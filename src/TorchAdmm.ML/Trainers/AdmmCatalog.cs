using Microsoft.ML;
using static Microsoft.ML.BinaryClassificationCatalog;
using static Microsoft.ML.MulticlassClassificationCatalog;
using static Microsoft.ML.RegressionCatalog;

namespace TorchAdmm.ML;

/// <summary>Decentralised trainers in ML.NET's catalogs.</summary>
public static class AdmmCatalog
{
    /// <summary>A decentralised trainer. <see cref="AdmmTrainerOptions"/> explains the arguments.</summary>
    public static AdmmTrainer CompressedAdmm(
        this BinaryClassificationTrainers catalog,
        string labelColumnName = "Label",
        string featureColumnName = "Features",
        string? exampleWeightColumnName = null,
        int? agents = null,
        Func<int, int, Model>? modelFactory = null,
        LocalLoss? loss = null
    ) => catalog.CompressedAdmm(Options(labelColumnName, featureColumnName, exampleWeightColumnName, agents, modelFactory, loss));

    /// <summary>A decentralised trainer. <see cref="AdmmTrainerOptions"/> explains the arguments.</summary>
    public static AdmmTrainer CompressedAdmm(
        this MulticlassClassificationTrainers catalog,
        string labelColumnName = "Label",
        string featureColumnName = "Features",
        string? exampleWeightColumnName = null,
        int? agents = null,
        Func<int, int, Model>? modelFactory = null,
        LocalLoss? loss = null
    ) => catalog.CompressedAdmm(Options(labelColumnName, featureColumnName, exampleWeightColumnName, agents, modelFactory, loss));

    /// <summary>A decentralised trainer. <see cref="AdmmTrainerOptions"/> explains the arguments.</summary>
    public static AdmmTrainer CompressedAdmm(
        this RegressionTrainers catalog,
        string labelColumnName = "Label",
        string featureColumnName = "Features",
        string? exampleWeightColumnName = null,
        int? agents = null,
        Func<int, int, Model>? modelFactory = null,
        LocalLoss? loss = null
    ) => catalog.CompressedAdmm(Options(labelColumnName, featureColumnName, exampleWeightColumnName, agents, modelFactory, loss));

    /// <summary>A decentralised trainer that adds the columns <c>Score</c>, <c>Probability</c> and <c>PredictedLabel</c>.</summary>
    public static AdmmTrainer CompressedAdmm(this BinaryClassificationTrainers catalog, AdmmTrainerOptions options) =>
        new(catalog, LearningTask.Binary, options);

    /// <summary>A decentralised trainer that adds the columns <c>Score</c>, of probabilities, and <c>PredictedLabel</c>, a key.</summary>
    public static AdmmTrainer CompressedAdmm(this MulticlassClassificationTrainers catalog, AdmmTrainerOptions options) =>
        new(catalog, LearningTask.Multiclass, options);

    /// <summary>A decentralised trainer that adds the column <c>Score</c>.</summary>
    public static AdmmTrainer CompressedAdmm(this RegressionTrainers catalog, AdmmTrainerOptions options) =>
        new(catalog, LearningTask.Regression, options);

    /// <summary>Saves a pipeline that holds a module of your own, which <c>Model.Save</c> cannot. The file is written atomically.</summary>
    public static void SaveWithModule(
        this ModelOperationsCatalog catalog,
        ITransformer model,
        DataViewSchema? inputSchema,
        string filePath
    ) => PipelineFile.Save(catalog, model, inputSchema, filePath);

    /// <summary>Loads what <see cref="SaveWithModule"/> saved, given the factory that the trainer had.</summary>
    /// <exception cref="InvalidDataException">The file is damaged, or the factory's module does not fit the saved weights.</exception>
    public static ITransformer LoadWithModule(
        this ModelOperationsCatalog catalog,
        string filePath,
        Func<int, int, Model> modelFactory,
        out DataViewSchema? inputSchema
    )
    {
        (var model, inputSchema) = PipelineFile.Load(catalog, filePath, modelFactory);
        return model;
    }

    private static AdmmTrainerOptions Options(
        string label,
        string features,
        string? weights,
        int? agents,
        Func<int, int, Model>? modelFactory,
        LocalLoss? loss
    ) =>
        new()
        {
            LabelColumnName = label,
            FeatureColumnName = features,
            ExampleWeightColumnName = weights,
            Agents = agents,
            ModelFactory = modelFactory,
            Loss = loss,
        };
}
