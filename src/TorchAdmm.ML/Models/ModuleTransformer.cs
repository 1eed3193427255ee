using Microsoft.ML;
using Microsoft.ML.Data;

namespace TorchAdmm.ML;

/// <summary>
/// Runs a user's module on each row. It is not disposable, because a prediction engine disposes the pipeline that it was made from, and
/// others may still need that. The module's tensors are freed when the last pipeline that holds it is collected.
/// </summary>
internal sealed class ModuleTransformer : ITransformer
{
    private readonly ITransformer _mapping;
    private readonly int _tensors;
    private readonly ScalarType _type;
    private readonly torch.Device _device;

    // A user's module may keep state in its fields, so concurrent prediction engines take turns.
    private readonly Lock _gate = new();

    public ModuleTransformer(Model module, int inputs, int outputs)
    {
        Module = module;
        Inputs = inputs;
        Outputs = outputs;
        module.eval();
        _tensors = module.state_dict().Count;
        var first = module.parameters().First(parameter => parameter.is_floating_point());
        _type = first.dtype;
        _device = first.device;
        var schema = new DataViewSchema.Builder();
        schema.AddColumn(nameof(NetworkInput.AdmmInput), new VectorDataViewType(NumberDataViewType.Single, inputs));
        _mapping = new MLContext()
            .Transforms.CustomMapping<NetworkInput, NetworkOutput>(Score, contractName: null)
            .Fit(new EmptyView(schema.ToSchema()));
    }

    public Model Module { get; }

    public int Inputs { get; }

    public int Outputs { get; }

    public bool IsRowToRowMapper => true;

    public DataViewSchema GetOutputSchema(DataViewSchema inputSchema) => _mapping.GetOutputSchema(inputSchema);

    public IRowToRowMapper GetRowToRowMapper(DataViewSchema inputSchema) => _mapping.GetRowToRowMapper(inputSchema);

    public IDataView Transform(IDataView input) => _mapping.Transform(input);

    public void Save(ModelSaveContext ctx) =>
        throw new NotSupportedException(
            "Model.Save cannot store a TorchSharp module of your own. Use mlContext.Model.SaveWithModule and LoadWithModule, from TorchAdmm.ML."
        );

    /// <summary>The factory's caller can still reach the module, and a disposed one saves without complaint, as nothing.</summary>
    public void RequireIntact()
    {
        var state = Module.state_dict();
        if (state.Count != _tensors || state.Values.Any(tensor => tensor.IsInvalid))
            throw new ObjectDisposedException(
                null,
                "The pipeline's module has been disposed, so its weights are gone. Leave the module to the pipeline."
            );
    }

    private void Score(NetworkInput input, NetworkOutput output)
    {
        using var scope = torch.NewDisposeScope();
        using var notRecording = torch.no_grad();
        var row = torch.tensor(input.Dense()).to(_type, _device).unsqueeze(0);
        lock (_gate)
            output.Set(Module.call(row).cpu().to(ScalarType.Float32).contiguous().Elements<float>());
    }
}
