using TorchSharp.Modules;
using static TorchSharp.torch.optim.lr_scheduler;

namespace TorchAdmm.Tests;

/// <summary>A common slip works, or gets a message that names its cause and the remedy.</summary>
public sealed class SlipTests : IDisposable
{
    private const int Agents = 3;

    private readonly Partition _shards = Toys.Shards(Agents);
    private readonly TempFolder _folder = new();
    private readonly Heard _heard = new();

    public void Dispose()
    {
        _shards.Dispose();
        _folder.Dispose();
    }

    [Fact]
    public void A_sound_loop_hears_nothing()
    {
        Run(site =>
        {
            site.Fit(30);
            site.Wrapper.Finish();
        });

        Assert.Empty(_heard.Warnings);
    }

    [Fact]
    public void Stepping_the_inner_optimizer_is_refused_before_the_models_are_averaged() =>
        Toys.Says<InvalidOperationException>("Call step on the result of Wrap", () => Run(site =>
            {
                site.Own.Fit(site.Model, site.Batches(30));
                site.Wrapper.Finish();
            }));

    [Fact]
    public void Stepping_both_the_inner_optimizer_and_the_wrapper_is_named()
    {
        Run(site =>
        {
            site.Wrapper.Fit(site.Model, site.Batches(30), afterStep: () => site.Own.step());
            site.Wrapper.Finish();
        });

        Assert.Equal(Agents, _heard.CountOf("Call step on the result of Wrap"));
    }

    [Theory]
    [InlineData(true)]
    [InlineData(false)]
    public void A_parameter_that_another_optimizer_steps_is_named(bool isStepped)
    {
        InProcessPeers.Run(Agents, peers =>
        {
            using var model = Toys.Mlp();
            using var ofTheBody = torch.optim.Adam(model.parameters().Take(2), 0.01);
            using var ofTheHead = torch.optim.Adam(model.parameters().Skip(2), isStepped ? 0.01 : 0);
            using var wrapper = CompressedAdmm.Wrap(ofTheBody, model, peers, new() { Logger = _heard });
            wrapper.Fit(model, _shards[peers.Rank].Batches(8, 20), afterStep: () => ofTheHead.step());
            wrapper.Finish();
        });

        Assert.Equal(isStepped ? Agents : 0, _heard.CountOf("2.weight is trained by something other than the wrapped optimizer"));
    }

    [Fact]
    public void Leaving_without_finish_is_named_unless_the_run_was_saved()
    {
        Run(site =>
        {
            site.Fit(5);
            site.Wrapper.SaveCheckpoint(site.File);
            site.Wrapper.AgreeOnSum(0);
        });
        Assert.Empty(_heard.Warnings);

        Run(site =>
        {
            site.Fit(5);
            site.Wrapper.AgreeOnSum(0);
        });
        Assert.Equal(Agents, _heard.CountOf("without Finish"));
    }

    [Fact]
    public void A_site_that_ran_out_of_batches_long_before_the_others_is_told()
    {
        Run(site =>
        {
            site.Fit(site.Rank == 2 ? 20 : 60);
            site.Wrapper.Finish();
        });

        Assert.Contains("Agent 2 took 20 steps while others took 60", Assert.Single(_heard.Warnings), StringComparison.Ordinal);
    }

    [Fact]
    public void A_warning_reaches_a_user_who_has_set_no_logger()
    {
        var before = Console.Error;
        using var said = new StringWriter();
        Console.SetError(said);
        try
        {
            InProcessPeers.Run(1, peers =>
            {
                using var model = Toys.Mlp();
                using var optimizer = new CompressedAdmm(model, peers, new() { LocalOptimizer = m => torch.optim.RAdam(m.parameters()) });
            });
        }
        finally
        {
            Console.SetError(before);
        }

        Assert.Contains("TorchAdmm warning: TorchSharp's RAdam", said.ToString(), StringComparison.Ordinal);
    }

    [Theory]
    [InlineData("weight decay")]
    [InlineData("maximizing")]
    [InlineData("the learning rate")]
    public void Sites_whose_optimizers_differ_are_refused_under_a_warm_up(string setting) =>
        Toys.Says<PeerException>($"{setting} is", () => InProcessPeers.Run(2, peers =>
            {
                bool Differs(string name) => peers.Rank == 1 && name == setting;
                using var model = Toys.Mlp();
                using var adamW = torch.optim.AdamW(
                    model.parameters(),
                    Differs("the learning rate") ? 0.1 : 0.01,
                    weight_decay: Differs("weight decay") ? 0.1 : 0.01,
                    maximize: Differs("maximizing")
                );
                LambdaLR(adamW, step => Math.Min(1, step / 10.0));
                using var wrapper = CompressedAdmm.Wrap(adamW, model, peers);
            }));

    [Fact]
    public void Sites_whose_warm_ups_differ_in_length_train_together()
    {
        var weights = InProcessPeers.Run(2, peers =>
        {
            using var model = Toys.Mlp();
            using var adamW = torch.optim.AdamW(model.parameters(), 0.01);
            var schedule = LambdaLR(adamW, step => Math.Min(1, (step + 1) / (4.0 + 6 * peers.Rank)));
            using var wrapper = CompressedAdmm.Wrap(adamW, model, peers);
            wrapper.Fit(model, _shards[peers.Rank].Batches(16, 100), schedule.step);
            wrapper.Finish();
            Assert.InRange(model.Accuracy(_shards[2]), 0.9, 1);
            return model.Weights();
        });

        Assert.Equal(weights[0], weights[1]);
    }

    [Theory]
    [InlineData("lambda", true)]
    [InlineData("cosine", true)]
    [InlineData("steps", true)]
    [InlineData("listed", false)]
    [InlineData("by the round", false)]
    [InlineData("constant", false)]
    public void A_scheduler_that_starts_again_after_a_resume_is_named(string kind, bool startsAgain)
    {
        static double WarmUpThenCosine(int step) => Math.Min(1, (step + 1) / 5.0) * (1 + Math.Cos(Math.PI * step / 60)) / 2;
        void Train(Site site, bool resumes)
        {
            var schedule = kind switch
            {
                "cosine" => CosineAnnealingLR(site.Own, 60),
                "steps" => StepLR(site.Own, 8),
                "by the round" => LambdaLR(site.Own, _ => WarmUpThenCosine(site.Wrapper.Round)),
                "constant" => LambdaLR(site.Own, _ => 1),
                _ => LambdaLR(site.Own, WarmUpThenCosine),
            };
            if (kind == "listed")
                site.Wrapper.Schedulers.Add(schedule);
            if (resumes)
                site.Wrapper.LoadCheckpoint(site.File);
            site.Wrapper.Fit(site.Model, site.Batches(20), schedule.step);
            site.Wrapper.SaveCheckpoint(site.File);
            site.Wrapper.Finish();
        }

        Run(site => Train(site, resumes: false));
        Run(site => Train(site, resumes: true));

        Assert.Equal(startsAgain ? Agents : 0, _heard.CountOf("Add it to Schedulers"));
    }

    [Fact]
    public void Checkpoints_from_the_ends_of_the_sites_own_epochs_resume_from_the_furthest()
    {
        double[] furthest = [];
        Run(site =>
        {
            site.Wrapper.Fit(site.Model, site.Batches(40), afterStep: () =>
            {
                if (site.Wrapper.Round % (11 + site.Rank) == 0)
                    site.Wrapper.SaveCheckpoint(site.File);
                if (site.Rank == 2 && site.Wrapper.Round == 39)
                    furthest = site.Model.Weights();
            });
            site.Wrapper.Finish();
        });

        Run(site =>
        {
            site.Wrapper.LoadCheckpoint(site.File);
            Assert.Equal(39, site.Wrapper.Round);
            Assert.Equal(furthest, site.Model.Weights());
            site.Fit(60);
            site.Wrapper.Finish();
            Assert.InRange(site.Model.Accuracy(_shards[0]), 0.9, 1);
        });

        Assert.Equal(Agents, _heard.CountOf("from the weights of agent 2 at round 39"));
    }

    [Fact]
    public void A_site_that_saved_once_more_than_the_others_resumes_exactly_from_its_file_before()
    {
        double[] unbroken = [];
        Run(site =>
        {
            site.Wrapper.Fit(site.Model, site.Batches(30), afterStep: () =>
            {
                if (site.Wrapper.Round == 10 || (site.Wrapper.Round == 20 && site.Rank == 1))
                    site.Wrapper.SaveCheckpoint(site.File);
            });
            site.Wrapper.Finish();
            unbroken = site.Model.Weights();
        });

        Run(site =>
        {
            site.Wrapper.LoadCheckpoint(site.File);
            site.Wrapper.Fit(site.Model, _shards[site.Rank].Batches(8, 30, start: site.Wrapper.Round));
            site.Wrapper.Finish();
            Assert.Equal(unbroken, site.Model.Weights());
        });

        Assert.Equal(1, _heard.CountOf("earlier checkpoint"));
    }

    private void Run(Action<Site> loop) => InProcessPeers.Run(Agents, peers =>
        {
            using var model = Toys.Mlp();
            using var adamW = torch.optim.AdamW(model.parameters(), 0.01);
            using var wrapper = CompressedAdmm.Wrap(adamW, model, peers, new() { Logger = _heard });
            loop(new(peers.Rank, _shards[peers.Rank], model, adamW, wrapper, _folder[$"{peers.Rank}"]));
        });

    private sealed record Site(int Rank, Dataset Rows, Model Model, OptimizerHelper Own, CompressedAdmm Wrapper, string File)
    {
        public IEnumerable<Batch> Batches(int count) => Rows.Batches(8, count);

        public void Fit(int steps) => Wrapper.Fit(Model, Batches(steps));
    }
}
