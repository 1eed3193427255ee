using Microsoft.ML;
using Microsoft.ML.Data;

namespace TorchAdmm.ML;

/// <summary>A pipeline around a user's module: ML.NET's own files for the steps before and after it, and the module's weights.</summary>
internal static class PipelineFile
{
    private static readonly SealedFormat Format = new("TADMMPIP", 1, "pipeline");

    public static void Save(ModelOperationsCatalog catalog, ITransformer model, DataViewSchema? inputSchema, string path)
    {
        ArgumentNullException.ThrowIfNull(catalog);
        var steps = PipelineParts.Flatten(model).ToList();
        if (steps.OfType<ModuleTransformer>().ToList() is not [var module])
            throw new ArgumentException(
                "SaveWithModule needs a pipeline with exactly one module of your own. For one without, use Model.Save.",
                nameof(model)
            );

        module.RequireIntact();
        int place = steps.IndexOf(module);
        Format.Write(path, archive =>
        {
            archive.Exchange(module.Inputs);
            archive.Exchange(module.Outputs);
            archive.Block(Bytes(stream => module.Module.save(stream)));
            archive.Block(Bytes(stream => catalog.Save(new TransformerChain<ITransformer>([.. steps[..place]]), inputSchema, stream)));
            archive.Block(
                Bytes(stream => catalog.Save(new TransformerChain<ITransformer>([.. steps[(place + 1)..]]), (DataViewSchema?)null, stream))
            );
        });
    }

    public static (ITransformer Model, DataViewSchema? InputSchema) Load(
        ModelOperationsCatalog catalog,
        string path,
        Func<int, int, Model> modelFactory
    )
    {
        ArgumentNullException.ThrowIfNull(catalog);
        ArgumentNullException.ThrowIfNull(modelFactory);
        (ITransformer, DataViewSchema?) result = default;
        Format.Read(path, archive =>
        {
            var inputs = archive.Exchange(0);
            var outputs = archive.Exchange(0);
            var weights = archive.Block([]);
            var before = catalog.Load(new MemoryStream(archive.Block([])), out var inputSchema);
            var after = catalog.Load(new MemoryStream(archive.Block([])), out _);
            TorchRuntime.Load();
            var module = new ModuleTransformer(Restore(modelFactory(inputs, outputs), weights, path), inputs, outputs);
            result = (
                new TransformerChain<ITransformer>([.. PipelineParts.Flatten(before), module, .. PipelineParts.Flatten(after)]),
                inputSchema
            );
        });
        return result;
    }

    private static Model Restore(Model module, byte[] weights, string path)
    {
        try
        {
            using var scope = torch.NewDisposeScope();
            module.load(new MemoryStream(weights));
            return module;
        }
        catch (Exception e) when (e is ArgumentException or InvalidOperationException)
        {
            module.Dispose();
            throw new InvalidDataException(
                $"The factory's module does not fit the weights in {path}: {e.Message} Use the factory that it was trained with.",
                e
            );
        }
    }

    private static byte[] Bytes(Action<Stream> write)
    {
        using var stream = new MemoryStream();
        write(stream);
        return stream.ToArray();
    }
}
