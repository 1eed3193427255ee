using System.Reflection;
using Microsoft.ML;
using Microsoft.ML.Calibrators;
using Microsoft.ML.Data;
using Microsoft.ML.Runtime;
using Microsoft.ML.Trainers;

namespace TorchAdmm.ML;

/// <summary>
/// All that we take from ML.NET by reflection. Its linear predictors have the right annotations and a stable file format, but no
/// public way to be given their weights. Saved models hold only those predictors, and never depend on this class.
/// </summary>
internal static class MLNetInternals
{
    private const BindingFlags Members = BindingFlags.Instance | BindingFlags.Public | BindingFlags.NonPublic;

    public static IHostEnvironment EnvironmentOf(TrainCatalogBase.CatalogInstantiatorBase catalog) =>
        typeof(TrainCatalogBase.CatalogInstantiatorBase)
            .GetProperties(Members)
            .Select(property => property.GetValue(catalog))
            .OfType<IHostEnvironment>()
            .FirstOrDefault()
        ?? throw Unsupported(typeof(TrainCatalogBase));

    /// <summary>ML.NET's own trainers ask this, and AutoML sets it when a trial has run out of time.</summary>
    public static bool IsCancelled(IHostEnvironment host) => host.GetType().GetProperty("IsCanceled", Members)?.GetValue(host) is true;

    public static (string Output, string Input)[] ColumnsOf(Microsoft.ML.Transforms.ColumnCopyingTransformer copy) =>
        copy.GetType().GetProperty("Columns", Members)?.GetValue(copy) is IEnumerable<(string, string)> pairs
            ? [.. pairs]
            : throw Unsupported(copy.GetType());

    /// <summary>The label column of a multiclass predictor, whose keys name its classes.</summary>
    public static (string Name, DataViewSchema Schema) LabelOf(ITransformer predictor)
    {
        T Field<T>(string name) =>
            predictor.GetType().GetField(name, Members)?.GetValue(predictor) is T value ? value : throw Unsupported(predictor.GetType());
        return (Field<string>("_trainLabelColumn"), Field<DataViewSchema>("TrainSchema"));
    }

    public static ITransformer Binary(IHostEnvironment host, VBuffer<float> weights, float bias, DataViewSchema schema, string features)
    {
        var calibrated = typeof(PlattCalibrator).Assembly.GetType("Microsoft.ML.Calibrators.ParameterMixingCalibratedModelParameters`2")
            ?? throw Unsupported(typeof(PlattCalibrator));
        object model = Create(
            calibrated.MakeGenericType(typeof(LinearBinaryModelParameters), typeof(PlattCalibrator)),
            host,
            Create(typeof(LinearBinaryModelParameters), host, weights, bias, null),
            Create(typeof(PlattCalibrator), host, -1.0, 0.0)
        );
        return (ITransformer)Create(
            typeof(BinaryPredictionTransformer<CalibratedModelParametersBase<LinearBinaryModelParameters, PlattCalibrator>>),
            host,
            model,
            schema,
            features,
            0f,
            "Score"
        );
    }

    public static ITransformer Multiclass(
        IHostEnvironment host,
        VBuffer<float>[] weights,
        float[] biases,
        DataViewSchema schema,
        string features,
        string label
    )
    {
        object model = Create(typeof(MaximumEntropyModelParameters), host, weights, biases, biases.Length, weights[0].Length, null, null);
        return (ITransformer)Create(
            typeof(MulticlassPredictionTransformer<MaximumEntropyModelParameters>),
            host,
            model,
            schema,
            features,
            label,
            "Score",
            "PredictedLabel"
        );
    }

    public static ITransformer Regression(
        IHostEnvironment host,
        VBuffer<float> weights,
        float bias,
        DataViewSchema schema,
        string features
    ) =>
        (ITransformer)Create(
            typeof(RegressionPredictionTransformer<LinearRegressionModelParameters>),
            host,
            Create(typeof(LinearRegressionModelParameters), host, weights, bias),
            schema,
            features
        );

    private static object Create(Type type, params object?[] arguments)
    {
        static bool Takes(ParameterInfo parameter, object? argument) =>
            argument is null
            || (parameter.ParameterType.IsByRef ? parameter.ParameterType.GetElementType()! : parameter.ParameterType).IsInstanceOfType(
                argument
            );
        bool Fits(ParameterInfo[] parameters) =>
            parameters.Length == arguments.Length && parameters.Zip(arguments, Takes).All(fits => fits);
        var constructor = Array.Find(type.GetConstructors(Members), candidate => Fits(candidate.GetParameters()));
        return (constructor ?? throw Unsupported(type)).Invoke(BindingFlags.DoNotWrapExceptions, null, arguments, null);
    }

    private static NotSupportedException Unsupported(Type type) =>
        new(
            $"{type.Name} has changed in this version of ML.NET. Upgrade TorchAdmm.ML, or reference the version of Microsoft.ML that it depends on."
        );
}
