using System.Diagnostics;
using FineTuning;
using TorchAdmm;
using TorchSharp;
using TorchSharp.PyBridge;
using static TorchSharp.torch;

if (
    args is not [("whole" or "adapters") and var what, ("sites" or "pooled" or "alone") and var who, .. var rest]
    || !int.TryParse(rest.FirstOrDefault() ?? "300", out int steps)
    || steps < 1
)
{
    Console.Error.WriteLine(
        "Give whole or adapters; then sites, pooled (one machine on the same batches) or alone; and optionally the steps."
    );
    return 2;
}

const int Sites = 8;
string folder = Directory.CreateDirectory("artifacts/fine-tuning").FullName;
string pretrained = Path.Combine(folder, "pretrained.safetensors");
if (!File.Exists(pretrained))
    Pretrained.Save(pretrained);

set_num_threads(1);
var data = new Banking77(Pretrained.Tokenizer());
var sites = data.Deal(Sites);
var recipe = new Recipe(pretrained, usesAdapters: what == "adapters", steps);
using var model = recipe.Load();
double difference = Pretrained.Difference(model, data.Test[..8]);
Console.WriteLine($"Before training, its outputs are within {difference:0.0e0} of the ONNX model's.");
if (!(difference < 1e-4))
    return 1;

var clock = Stopwatch.StartNew();
long sent = who switch
{
    "alone" => recipe.Train(model, recipe.Batches(sites[0])),
    "pooled" => recipe.Train(
        model,
        sites.Select(recipe.Batches).Aggregate((left, right) => left.Zip(right, (a, b) => (Question[])[.. a, .. b]))
    ),
    _ => InProcessPeers.Run(Sites, TrainAsSite).Sum() / Sites,
};

long trained = model.parameters().Where(parameter => parameter.requires_grad).Sum(parameter => parameter.numel());
double allReduce = 2.0 * (Sites - 1) / Sites * sizeof(float) * trained * steps;
using var process = Process.GetCurrentProcess();
Console.WriteLine(
    $"{trained:N0} parameters, {steps} steps, {clock.Elapsed.TotalSeconds:0} s, and {process.PeakWorkingSet64 / 1e9:0.0} GB at the most."
);
if (sent > 0)
    Console.WriteLine($"A site sent {sent / 1e6:0.00} MB, which is 1/{allReduce / sent:0} of all-reduce's bytes.");

// A run of a few steps is only a check, and scoring would take most of its time.
var scored = steps < 10 ? data.Test[..64] : data.Test;
Console.WriteLine($"Accuracy on {scored.Length:N0} test questions: {(double)scored.Chunk(64).Sum(Hits) / scored.Length:P1}");

#region save-for-pytorch
model.save_safetensors(Path.Combine(folder, $"{what}-{who}.safetensors")); // or save_py, for torch.load
#endregion
return 0;

long TrainAsSite(PeerGroup peers)
{
    using var copy = peers.Rank == 0 ? null : recipe.Load();
    return recipe.Train(copy ?? model, recipe.Batches(sites[peers.Rank]), peers);
}

long Hits(Question[] questions)
{
    using var scope = NewDisposeScope();
    using var notRecording = no_grad();
    var batch = new Questions(questions);
    return model.call(batch).argmax(1).eq(batch.Intents).sum().ToInt64();
}
