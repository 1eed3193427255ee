using TorchSharp.Modules;
using static TorchSharp.torch;
using static TorchSharp.torch.nn;

namespace FineTuning;

/// <summary>
/// all-MiniLM-L6-v2, a BERT of six layers, with a classifier on the mean of its outputs. Its tensors have the names that they have in
/// PyTorch's transformers library, so weights can go either way.
/// </summary>
internal sealed class MiniLm : Module<Questions, Tensor>
{
    public const int Width = 384;
    public const string Classifier = "classifier";

    private const double Epsilon = 1e-12;

    private readonly Embedding _words = Embedding(30_522, Width);
    private readonly Embedding _positions = Embedding(512, Width);
    private readonly Embedding _types = Embedding(2, Width);
    private readonly LayerNorm _norm = LayerNorm(Width, Epsilon);
    private readonly Layer[] _layers;
    private readonly Linear _classifier = Linear(Width, Banking77.Intents);

    /// <param name="adapterRank">That of the adapters on its queries and values, or 0 for none.</param>
    public MiniLm(int adapterRank = 0)
        : base(nameof(MiniLm))
    {
        _layers = [.. Enumerable.Range(0, 6).Select(_ => new Layer(adapterRank))];
        var embeddings = new Group(
            ("word_embeddings", _words),
            ("position_embeddings", _positions),
            ("token_type_embeddings", _types),
            ("LayerNorm", _norm)
        );
        register_module("embeddings", embeddings);
        register_module("encoder", new Group(("layer", new Group([.. _layers.Select((layer, index) => ($"{index}", (Module)layer))]))));
        register_module(Classifier, _classifier);
    }

    /// <summary>A vector for each token.</summary>
    public Tensor Encode(Questions batch)
    {
        var embedded = _words.call(batch.Tokens) + _positions.call(batch.Positions) + _types.weight![0];
        return _layers.Aggregate(_norm.call(embedded), (x, layer) => layer.call(x, batch));
    }

    public override Tensor forward(Questions input) =>
        _classifier.call(input.ToGrid(Encode(input)).sum(dim: 1) / input.IsToken.sum(dim: 1, keepdim: true));

    private sealed class Layer : Module<Tensor, Questions, Tensor>
    {
        private const int Heads = 12;

        private readonly AdaptedLinear _query;
        private readonly Linear _key = Linear(Width, Width);
        private readonly AdaptedLinear _value;
        private readonly Linear _merge = Linear(Width, Width);
        private readonly LayerNorm _afterAttention = LayerNorm(Width, Epsilon);
        private readonly Linear _widen = Linear(Width, 4 * Width);
        private readonly Linear _narrow = Linear(4 * Width, Width);
        private readonly LayerNorm _atTheEnd = LayerNorm(Width, Epsilon);

        public Layer(int adapterRank)
            : base(nameof(Layer))
        {
            _query = new(Width, adapterRank);
            _value = new(Width, adapterRank);
            var self = new Group(("query", _query), ("key", _key), ("value", _value));
            register_module(
                "attention",
                new Group(("self", self), ("output", new Group(("dense", _merge), ("LayerNorm", _afterAttention))))
            );
            register_module("intermediate", new Group(("dense", _widen)));
            register_module("output", new Group(("dense", _narrow), ("LayerNorm", _atTheEnd)));
        }

        public override Tensor forward(Tensor x, Questions batch)
        {
            Tensor ByHead(Module<Tensor, Tensor> projection) =>
                batch.ToGrid(projection.call(x)).unflatten(2, Heads, Width / Heads).transpose(1, 2);
            var mayAttend = batch.IsToken.gt(0).unsqueeze(1).unsqueeze(1);
            var attended = functional.scaled_dot_product_attention(ByHead(_query), ByHead(_key), ByHead(_value), mayAttend);
            x = _afterAttention.call(x + _merge.call(batch.FromGrid(attended.transpose(1, 2))));
            return _atTheEnd.call(x + _narrow.call(functional.gelu(_widen.call(x))));
        }

        // A parent calls this, which would register the fields a second time, under their own names.
        protected override void RegisterComponents() { }
    }

    /// <summary>It only gives its parts their names.</summary>
    private sealed class Group : Module
    {
        public Group(params (string Name, Module Part)[] parts)
            : base(nameof(Group)) => Array.ForEach(parts, entry => register_module(entry.Name, entry.Part));
    }
}
